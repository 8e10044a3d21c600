"""The air as a round sees it: live radios, or what a round file recorded of them."""
