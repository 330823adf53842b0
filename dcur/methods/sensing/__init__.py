"""Sites whose readings predict a field, and the regression that does so."""
