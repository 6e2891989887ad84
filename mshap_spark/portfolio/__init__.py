"""Reading the policies, matching them to the models, and checking them."""
