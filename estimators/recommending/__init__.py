"""What `Recommender` and the commands on ratings are made of. Users and items are numbers here."""
