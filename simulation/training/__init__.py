"""Random skies through random cameras, and the training of the segmentation network on them."""
