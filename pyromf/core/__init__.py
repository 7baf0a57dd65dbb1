"""Errors, limits, arrays, data, input spaces, designs, formulas and tables."""
