"""Where simulators run: in this process, on workers, or as external commands."""
