"""authapp inside another Flask app. The package root exports what is public."""
