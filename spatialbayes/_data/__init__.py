"""The one way from AnnData to validated arrays, and from results back to slots."""
