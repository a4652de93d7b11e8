"""Structure -> proofs: the 1-form and 2-form laws, Noether's theorem and the search for symmetries."""
