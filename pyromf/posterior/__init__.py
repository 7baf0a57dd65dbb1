"""What a fit returns: the mixture, predictions, leave-one-out, ArviZ, save and load."""
