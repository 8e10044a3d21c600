"""The front end for real radios: Plutos, USRPs or a mix of them."""
