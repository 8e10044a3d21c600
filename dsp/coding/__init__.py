"""Rateless transport of bits over QAM symbols, on the LDPC code of 5G NR."""

from .link import choose_bits_per_symbol, symbols_needed
from .qam import demodulate, modulate
from .transport import Decoder, Encoder, Message

__all__ = [
    "Decoder",
    "Encoder",
    "Message",
    "choose_bits_per_symbol",
    "demodulate",
    "modulate",
    "symbols_needed",
]
