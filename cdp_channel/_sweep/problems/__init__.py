"""What is swept: capacity and exact detection on profiles, and a user's own link."""
