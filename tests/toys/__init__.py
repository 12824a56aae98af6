"""Small models that the tests run as a user's own."""
