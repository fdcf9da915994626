"""The doctor's last stage: the shortest loop from the air, through a node, back to the air."""

import math
from collections.abc import Iterator

import numpy as np

from hil.buffering import Buffering
from hil.dsp.pulse import LO_OFFSET
from hil.lab.streaming import StreamSpec
from hil.numeric import turn
from hil.stream import UnderflowError
from testbed.campaign.radio.evidence import Finding
from testbed.nodes.controller import Controller
from testbed.nodes.pulses import AwaitPulse, PulseHeard

_LOOPS_S = 0.015, 0.025, 0.05, 0.1, 0.2  # for which blocks are chosen, until some hold
_PULSES = 12
_PULSE_SAMPLES = 1024
_NOTICE_S = 0.05  # for the nodes to begin streaming
_WORK_S = 0.015  # that a node and then the controller may take over a burst


def check_loop(controller: Controller) -> Iterator[Finding]:
    lab = controller.lab
    if lab.channel != "air":
        return
    fastest_hz = max(state.sample_rate_hz for state in controller.readbacks["receive"])
    if not lab.tx.can_stream or fastest_hz > lab.tx.max_stream_rate_hz:
        yield Finding("ok", "loop", "none, since these radios cannot stream at their sample rates")
        return
    open_lab = lab.model_copy(update={"stream": StreamSpec()})
    given = Buffering.of(lab, _LOOPS_S[0]) if lab.stream.block_samples else None
    if given and (age_s := time_loop(controller, given)):
        text = f"the lab's blocks close one in {1e3 * age_s:.0f} ms; set {_age(age_s, given)}"
        yield Finding("ok", "loop", text)
    elif given:
        yield Finding("warn", "loop", f"the lab's {_settings(given)} did not hold")
    for within_s in _LOOPS_S:
        if age_s := time_loop(controller, tried := Buffering.of(open_lab, within_s)):
            text = (
                f"the shortest that held takes {1e3 * age_s:.0f} ms; set {_settings(tried)} and "
                f"{_age(age_s, tried)}, then try them with `testbed stream`"
            )
            yield Finding("ok", "loop", text)
            return
    advice = "check the levels, close other programs, or lower transmitter.sample_rate_hz"
    yield Finding("warn", "loop", f"none held, even with {_settings(tried)}; {advice}")


def time_loop(controller: Controller, buffering: Buffering) -> float | None:
    """From a pulse to the first sample that every node's word of it could still change.

    It is the worst of several pulses. None if a stream had a gap, or a pulse went unheard.
    """
    lab, array = controller.lab, controller.array
    tone = turn(LO_OFFSET / lab.oversampling * np.arange(_PULSE_SAMPLES))
    pulse = array.pack(tone[None], lab.tx.elements).words
    most = math.ceil((_NOTICE_S + 3 * buffering.shortest_age_s) / buffering.block_s)
    requests = {}
    for state in controller.readbacks["receive"]:
        block = buffering.receive_block(state.sample_rate_hz)
        requests[state.name] = AwaitPulse(controller.run, block, buffering.receive_depth, most)
    worst_s = buffering.shortest_age_s
    try:
        stream = array.start_stream(buffering)
        for index in range(_PULSES):  # each at another place in its block
            lead = _NOTICE_S * lab.tx.sample_rate_hz + index / _PULSES * stream.block
            stream.send_at(pulse, start := stream.horizon + round(lead))
            controller.bench.expect_listeners(requests)
            replies = controller.ask(requests, PulseHeard).values()
            worst_s = max(worst_s, (stream.positions[0] - start) / lab.tx.sample_rate_hz)
            stream.check()
            if not all(reply.message.in_time for reply in replies):
                return None
    except UnderflowError:
        return None
    finally:
        array.stop_stream()
    return worst_s


def _settings(buffering: Buffering) -> str:
    return f"`stream: {{block_samples: {buffering.block}, queue_blocks: {buffering.depth}}}`"


def _age(loop_s: float, buffering: Buffering) -> str:
    """The controller stops waiting for a report one block before its burst is due."""
    return f"`csi_age: {5 * math.ceil(1e3 * (loop_s + buffering.block_s + _WORK_S) / 5)} ms`"
