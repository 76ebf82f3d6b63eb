"""What `Imputer` is made of."""
