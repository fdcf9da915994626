"""Regularised precoding from all the antennas: `thp-mmse` and `rzf`.

The paper orders cells, whose interference runs in cycles. Users can be put in an order with none:
each steers round those before it, and the modulo removes what they do to it.
"""

from functools import cached_property
from typing import ClassVar

import numpy as np

from hil.numeric import Complex, Integers
from testbed.precoding.array import ArrayPrecoder, Response
from testbed.precoding.inverse import roll_frames
from testbed.precoding.mmse_frame import Group, MmseFrame
from testbed.precoding.mmse_plan import Plan, choose_plan


class MmseThp(ArrayPrecoder):
    """THP between users. With H the channel to user k and all before it, and z the signal so far:

        v_k = mod(s_k − OTFS⁻¹(H_k z) / t_k)
        z  += g_k · Hᴴ(HHᴴ + λI)⁻¹ OTFS(v_k)        λ = K / SNR, and g_k gives the tap t_k

    Users for whom the modulo would cost more than it saves come first, and are served as one.
    """

    modulo: ClassVar[bool] = True
    min_batch = 64
    on_chips = True

    @cached_property
    def plan(self) -> Plan:
        problem = self.problem
        longest = problem.users - 1 if self.modulo else 0
        return choose_plan(
            self._respond, problem.users, problem.qam, self.snr, self.power_rule, longest
        )

    @cached_property
    def taps(self) -> Complex:
        return self.plan.taps.astype(complex)

    @property
    def modulos(self) -> list[bool]:
        return [user in self.plan.chain for user in range(self.problem.users)]

    def precode(self, symbols: Complex, starts: Integers) -> Complex:
        if self.repeats:
            # A later frame meets a rotation of the first one's channel.
            return self._send(self._frames[0], symbols, starts)
        if len(np.unique(starts)) == 1:
            return self._send(self._frame(starts[0]), symbols, 0 * starts)
        chips = np.empty(
            (len(symbols), len(self.beams.weights), self.problem.grid.cells), symbols.dtype
        )
        for start in np.unique(starts):
            own = starts == start
            chips[own] = self._send(self._frame(start), symbols[own], 0 * starts[own])
        return chips

    def steer(self, symbols: Complex, starts: Integers) -> Complex:
        return self._send(self._frames[self.starts[0]], symbols, 0 * starts, cancel=False)

    @cached_property
    def _frames(self) -> dict[int, MmseFrame]:
        """Those that the plan is made for."""
        return {start: self._new_frame(start) for start in self.starts}

    def _frame(self, start: int) -> MmseFrame:
        return self._frames.get(start) or self._new_frame(start)

    def _new_frame(self, start: int) -> MmseFrame:
        return MmseFrame(self.problem.channel, start, self.problem.users / self.snr)

    def _respond(self, group: Group) -> Response:
        return Response.mean([frame.response(group) for frame in self._frames.values()])

    def _send(
        self, frame: MmseFrame, symbols: Complex, shifts: Integers, *, cancel: bool = True
    ) -> Complex:
        plan, grid, given = self.plan, self.problem.grid, symbols.dtype
        if not frame.solver(tuple(range(self.problem.users))).well_conditioned:
            symbols = symbols.astype(complex)

        dual = np.zeros((*symbols.shape[:2], grid.cells), dtype=symbols.dtype)

        def serve(users: Group, values: Complex, group: Group) -> None:
            places = [group.index(user) for user in users]
            gains = plan.taps[list(users)] / frame.gains(group)[places]
            chips = roll_frames(self.modulate(values), shifts)
            frame.solver(group).add_solution(chips, places, gains, dual, group)

        serve(
            plan.linear, symbols.take(plan.linear, axis=1) if plan.chain else symbols, plan.linear
        )
        for user in plan.chain:
            values, group = symbols[:, user, None], plan.group(user)
            if cancel:
                heard = self.demodulate(roll_frames(frame.crosstalk(user, group)(dual), -shifts))
                heard *= -1 / float(plan.taps[user])
                values = self.problem.qam.fold(np.add(heard, values, out=heard))
                if framing := self.problem.framing:  # a pilot and its guards must not be folded
                    values[..., framing.columns :] = heard[..., framing.columns :]
            serve((user,), values, group)
        return roll_frames(frame.adjoint(dual), -shifts).astype(given, copy=False)


class Rzf(MmseThp):
    """Regularised zero forcing, Hᴴ(HHᴴ + λI)⁻¹: the same with every user served linearly."""

    modulo = False
