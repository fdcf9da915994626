"""`testbed replay --set`: another estimator or detector for bursts that were already sent."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from msgspec.structs import replace

from hil.errors import InputError
from hil.files.spelling import choose
from testbed.campaign.plan.receiving import check_detector
from testbed.campaign.store.records import IdealOrder, Order, TrackedOrder
from testbed.plugins import Plugin
from testbed.receiving.chain import DETECTOR, ESTIMATOR, WAVEFORM, Chain, UnofferedError

_KINDS = {kind.key: kind for kind in (WAVEFORM, ESTIMATOR, DETECTOR)}


@dataclass(frozen=True)
class OtherReceiver:
    changes: dict[str, str] = field(default_factory=dict)  # by key
    plugins: tuple[Plugin, ...] = ()  # the only ones that a recording may use

    @classmethod
    def of(cls, settings: Sequence[str | tuple[str, str | type]], swept: Sequence[str]) -> Self:
        """From KEY=VALUE, or pairs. For the waveform, and a swept key, it only names a plug-in."""
        changes, plugins = {}, []
        for setting in settings:
            key, value = setting.partition("=")[::2] if isinstance(setting, str) else setting
            key, value = key.strip(), value if isinstance(value, type) else str(value).strip()
            try:
                if key not in _KINDS:
                    raise ValueError("a replay can change `detector` and `estimator` only")
                kind = _KINDS[key]
                if isinstance(value, type):
                    name = kind.name_of(value)
                else:
                    name = kind.read(value) if ":" in value else choose(value, kind.built_in)
                kind.find(name)
                if isinstance(name, Plugin):
                    plugins.append(name)
                elif key == "waveform":
                    raise ValueError("the waveform was fixed when the bursts were sent")
                elif key in swept:
                    raise ValueError("the run sweeps it, so its rows would be wrongly labelled")
            except ValueError as error:
                raise InputError(f"--set {key}={value}: {error}") from None
            if key != "waveform" and key not in swept:
                changes[key] = name
        return cls(changes, tuple(plugins))

    @property
    def identity(self) -> list[tuple[str, str]]:
        return sorted((key, getattr(name, "identity", name)) for key, name in self.changes.items())

    @property
    def notes(self) -> list[str]:
        return [f"the {key} is now {name}" for key, name in self.changes.items()]

    def applied(self, order: Order) -> Order:
        """Raises InputError unless the result can be decoded here."""
        if not (self.changes or order.content.chain):
            return order
        if isinstance(order, TrackedOrder):
            raise InputError("--set: `csi: tracked` has a receiver of its own, which cannot change")
        try:
            chain = self._chain(order).for_message()
            chain.receiver(order.content.grid, self.plugins)
        except UnofferedError as error:
            raise InputError(
                f"{error}; if you trust the copy in the run's plugins folder, name it with "
                f"--set {error.key}=FILE.py:{error.name}"
            ) from None
        except ValueError as error:
            given = " ".join(f"--set {key}={name}" for key, name in self.changes.items())
            raise InputError(f"{given}: {error}") from None
        return replace(order, content=replace(order.content, chain=chain))

    def _chain(self, order: Order) -> Chain:
        chain = order.content.chain or Chain()
        detector = self.changes.get("detector", chain.detector)
        estimator = self.changes.get("estimator", chain.estimator)
        if detector == "one-tap":
            if "estimator" in self.changes:
                raise ValueError("a receiver of one tap has no estimator; set a detector too")
            if order.content.chain is None:
                raise ValueError("that is the receiver that the run had")
        elif estimator == "known" and not (isinstance(order, IdealOrder) and order.channel):
            raise ValueError(
                "the recordings do not hold the true channel; use wiener"
                if chain.pilot
                else "these frames have no embedded pilot; record a run that has a detector"
            )
        elif estimator != "known" and not chain.pilot:
            raise ValueError("these frames have no embedded pilot; record a run with an estimator")
        chain = dataclasses.replace(chain, detector=detector, estimator=estimator)
        if chain.equalises:
            check_detector(chain, order.content.modulo, self.plugins)
        return chain
