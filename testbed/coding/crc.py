"""The cyclic redundancy checks of TS 38.212, section 5.1."""

from dataclasses import dataclass

import numpy as np

from hil.jit import kernel
from hil.numeric import Flags, Integers
from testbed.coding.decoder import Bits


@dataclass(frozen=True)
class Crc:
    length: int
    polynomial: int  # without its highest term

    def attach(self, bits: Bits) -> Bits:
        """(blocks, n) to (blocks, n + length)."""
        parity = self._remainders(bits)[:, None] >> np.arange(self.length)[::-1] & 1
        return np.concatenate([bits, parity.astype(np.uint8)], axis=1)

    def holds(self, bits: Bits) -> Flags:
        """For each block that ends in its CRC."""
        return np.asarray(self._remainders(bits) == 0)

    def _remainders(self, bits: Bits) -> Integers:
        return _divide(np.array(bits, dtype=np.uint8, order="C"), self.polynomial, self.length)


CRC16 = Crc(16, 0x1021)
CRC24A = Crc(24, 0x864CFB)
CRC24B = Crc(24, 0x800063)


@kernel
def _divide(blocks: Bits, polynomial: int, length: int) -> Integers:
    remainders = np.zeros(len(blocks), dtype=np.int64)
    for index, block in enumerate(blocks):
        register = 0
        for bit in block:
            register = register << 1 ^ polynomial & -((register >> length - 1 ^ bit) & 1)
        remainders[index] = register & (1 << length) - 1
    return remainders
