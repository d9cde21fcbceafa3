"""From the compiled layer to C."""
