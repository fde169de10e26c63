"""The result, its file, and what people look at: text, figures, TensorBoard and the page."""
