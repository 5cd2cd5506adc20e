"""Reading impulse and frequency responses, and taking out pulse, timing and path loss."""
