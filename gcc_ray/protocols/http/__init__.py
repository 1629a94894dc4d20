"""What all protocols share: the token, bodies, parameters and errors."""
