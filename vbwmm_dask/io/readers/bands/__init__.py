"""What a product's bands mean, which of them make a scene, and their assembly."""
