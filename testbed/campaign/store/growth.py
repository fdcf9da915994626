"""Letting a run take more draws, another stop rule or more points, and keep all that it has.

A point keeps the number under which its draws and recordings are stored, and new points take the
next numbers. So growing moves no data: it is one atomic write of run.json.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from msgspec import structs

from hil.errors import InputError
from testbed.campaign.plan.fingerprint import fingerprint_of
from testbed.campaign.plan.loading import Plan
from testbed.campaign.plan.point import Point
from testbed.campaign.plan.schema import StopRule
from testbed.campaign.store.differences import differences
from testbed.campaign.store.journal import Journal
from testbed.campaign.store.manifest import describe
from testbed.campaign.store.records import FORMAT_VERSION, Manifest, PointRecord
from testbed.campaign.store.upgrade import outdated_method, stored_setting

_MAY_CHANGE = "draws", "stop"
_LEFT_TO_THE_LAB = "antennas", "users"  # run.json has their values, whether or not they were set


def grown(path: Path, old: Manifest, plan: Plan) -> Manifest:
    """The run in `path` as it will be under `plan`. Raises InputError if it cannot grow so."""

    def refusal(*causes: str) -> InputError:
        return InputError(
            f"{path}: holds a different campaign ({old.name!r}): {'; '.join(causes)}. A run can "
            "take more draws, another stop rule or more values in a sweep; for any other change, "
            "choose another --out"
        )

    if old.replay_of:
        raise refusal("it is a replay")
    if (successors := _successors(old, plan)) is None:
        raise refusal(*differences(old, plan))
    with Journal(path / "journal.sqlite", writable=False) as journal:
        for number, point in successors.items():
            record = old.points[number]
            if point.campaign.draws < (before := stored_setting(old, record, "draws")):
                raise refusal(f"draws was {before} and is now only {point.campaign.draws}")
            # An earlier release did not note what its channel file was like.
            record = structs.replace(
                record, paths_interfere=point.paths_interfere, fades=point.fades
            )
            if change := outdated_method(record, journal.results(number)):
                raise refusal(f"an earlier release measured it, when {change}")

    numbers = {point.index: number for number, point in successors.items()}
    order = [numbers.setdefault(point.index, len(numbers)) for point in plan.points]
    new = describe(plan)
    records = dict(zip(order, new.points, strict=True))
    for number, record in enumerate(old.points):  # a real lab's URIs may have led to an emulator
        records[number] = structs.replace(records[number], radios=record.radios)
    return structs.replace(
        old,
        format_version=FORMAT_VERSION,
        status="unfinished",
        transport=new.transport,
        emulated=old.emulated or new.emulated,
        channel=new.channel,
        fingerprint=new.fingerprint,
        campaign=new.campaign,
        lab=new.lab,
        channel_files=new.channel_files,
        points=[records[number] for number in sorted(records)],
        order=order,
    )


def _successors(old: Manifest, plan: Plan) -> dict[int, Point] | None:
    """The plan's point for each stored one, by its number. The stored fingerprint is the proof."""
    records, swept = {number: old.points[number] for number in old.numbers}, list(old.keys)
    unset = [key for key in _LEFT_TO_THE_LAB if key in plan.keys and key not in swept]
    for points in _candidates(list(records.values()), plan):
        pairs = list(zip(points, records.values(), strict=True))
        for keys in ([], *([key] for key in unset), unset):
            before = [_as_it_was(point, old, record, keys) for point, record in pairs]
            same_sizes = all(
                (then.antennas, then.users) == (now.antennas, now.users)
                for then, now in zip(before, points, strict=True)
            )
            prints = (fingerprint_of(swept, before, shallow=then) for then in (False, True))
            if same_sizes and old.fingerprint in prints:
                return dict(zip(records, points, strict=True))
    return None


def _candidates(records: list[PointRecord], plan: Plan) -> Iterator[list[Point]]:
    """Points with the records' swept values: a list for each value of the newly swept keys."""
    swept = list(records[0].values)
    keys = [key for key in swept if not _may_change(key)]
    if len({tuple(record.values[key] for key in keys) for record in records}) < len(records):
        keys = swept  # `draws` or `stop` is an axis of its own
    if not set(keys) <= set(plan.keys):
        return
    added = [key for key in plan.keys if key not in keys and not _may_change(key)]
    slices: dict[tuple[object, ...], dict[tuple[object, ...], Point]] = {}
    for point in plan.points:
        own = slices.setdefault(tuple(point.values[key] for key in added), {})
        own.setdefault(tuple(point.values[key] for key in keys), point)
    wanted = [tuple(record.values[key] for key in keys) for record in records]
    for own in slices.values():
        if all(values in own for values in wanted):
            yield [own[values] for values in wanted]


def _may_change(key: str) -> bool:
    return key.partition(".")[0] in _MAY_CHANGE


def _as_it_was(point: Point, old: Manifest, record: PointRecord, unset: list[str]) -> Point:
    stop = stored_setting(old, record, "stop")
    earlier = {"draws": stored_setting(old, record, "draws"), "stop": stop and StopRule(**stop)}
    return replace(point, campaign=point.campaign.model_copy(update=earlier | dict.fromkeys(unset)))
