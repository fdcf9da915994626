"""Which radios served which draws. A run may be resumed with others at the same addresses."""

from collections.abc import Mapping

from testbed.campaign.store.records import DrawRange, Service


def extend(services: list[Service], draws: Mapping[int, int]) -> bool:
    """Bring the record up to date with how many `draws` some points have. True if it changed.

    New draws go to the last radios that took a point on. Draws that were discarded are taken off.
    """
    changed, ends = False, dict(draws)
    for own in (own for service in reversed(services) for own in service.draws):
        if own.point in ends:
            first = min(own.first, ends[own.point])
            changed |= (own.first, own.count) != (first, ends[own.point] - first)
            own.first, own.count, ends[own.point] = first, ends[own.point] - first, first
    return changed


def take_on(
    services: list[Service], serials: dict[str, str], draws: Mapping[int, int]
) -> dict[str, tuple[str, str]]:
    """Record that these radios serve these points from now on.

    Returns (old, new) for each radio whose serial is not the one that served them last.
    """
    extend(services, draws)
    earlier = [s.serials for s in services if any(own.point in draws for own in s.draws)]
    last = earlier[-1] if earlier else {}
    if not services or services[-1].serials != serials:
        services.append(Service(serials, []))
    taken = {own.point for own in services[-1].draws}
    services[-1].draws += [DrawRange(*start) for start in draws.items() if start[0] not in taken]
    return {name: (last[name], new) for name, new in serials.items() if last.get(name, new) != new}
