"""Event rates on a waiting list with competing outcomes (Weaver and Lyden, SRTR 2023)."""
