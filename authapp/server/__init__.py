"""What only a web server needs: its settings, and the classes that it loads."""
