"""The steps of the block Schur algorithm, and the solver of small systems that is made of them."""
