"""What a level holds beside vertices: fragments, manifests and links."""
