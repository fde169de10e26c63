"""What is minimised to fit a differential equation: single shooting, and the weak constraint of a smoother."""
