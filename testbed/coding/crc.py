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
        whole = np.empty((len(bits), bits.shape[1] + self.length), dtype=np.uint8)
        whole[:, : -self.length] = bits
        _divide(whole, self.polynomial, self.length, True)
        return whole

    def holds(self, bits: Bits) -> Flags:
        """For each block that ends in its CRC."""
        blocks = np.array(bits, dtype=np.uint8, order="C")
        return np.asarray(_divide(blocks, self.polynomial, self.length, False) == 0)


CRC16 = Crc(16, 0x1021)
CRC24A = Crc(24, 0x864CFB)
CRC24B = Crc(24, 0x800063)


@kernel
def _divide(blocks: Bits, polynomial: int, length: int, attach: bool) -> Integers:
    """Each block's remainder. With `attach`, it leaves out the last bits, and goes there."""
    remainders, size = np.zeros(len(blocks), dtype=np.int64), blocks.shape[1] - length * attach
    for index, block in enumerate(blocks):
        register = 0
        for bit in block[:size]:
            register = register << 1 ^ polynomial & -((register >> length - 1 ^ bit) & 1)
        remainders[index] = register & (1 << length) - 1
        for place in range(size, len(block)):
            block[place] = register >> len(block) - 1 - place & 1
    return remainders
