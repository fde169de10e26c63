"""What people look at: TensorBoard, figures and text."""
