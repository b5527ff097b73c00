"""The task of learning a model from records that are spread over agents."""
