"""The RIS controller, its client and its panel drivers."""
