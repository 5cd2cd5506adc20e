"""From channel samples to a profile, with a check of how well it matches them."""
