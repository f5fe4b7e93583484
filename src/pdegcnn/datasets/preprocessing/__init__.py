"""How a set's images become what a network gets: their channels, their levels and which way up."""
