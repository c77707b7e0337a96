"""Which passwords may be chosen, and how they are hashed and checked."""
