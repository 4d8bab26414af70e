"""The rates of controllers with a finite memory."""
