"""From the CSI to the RIS phases, the precoders and the combiners."""
