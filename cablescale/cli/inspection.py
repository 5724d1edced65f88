"""`inspect` for people. It prints the same facts as `inspect --json`."""

from typing import Any

from cablescale.core.plurals import counted
from cablescale.pipeline.planning.grouping import readable_size

_MAX_GAPS = 10


def print_inspection(facts: dict[str, Any]) -> None:
    epochs = facts["epochs"]
    scan = facts["scan"]
    _line("Source", facts["source"])
    _line("Time", f"{facts['start_time']} to {facts['end_time']} ({_duration(facts['duration_s'])})")
    plans = iter(scan["epochs"])  # there is one for each epoch that holds samples
    for number, epoch in enumerate(epochs, 1):
        if len(epochs) > 1:
            print(f"\nEpoch {number} of {len(epochs)}: {epoch['start_time']} to {epoch['end_time']}")
        _print_epoch(epoch)
        if epoch["samples"] and (plan := next(plans, None)):
            _print_plan(plan, scan)
    if len(epochs) > 1:
        print()
    if scan["refused"]:
        _line("Scan", f"would be refused. {scan['refused']}")
    _print_gaps(facts["gaps"])
    for assumption in facts["assumptions"]:
        _line("Assumed", assumption)


def _print_epoch(epoch: dict[str, Any]) -> None:
    channels = counted(epoch["channels"], "channel")
    channels += f", {epoch['spacing_m']:.6g} m apart" if epoch["spacing_m"] else ""
    channels += "" if epoch["evenly_spaced"] else " (median; the spacing is uneven)"
    samples = f"{counted(epoch['samples'], 'sample')} ({_duration(epoch['data_s'])}) in {counted(epoch['runs'], 'run')}"
    chunks = f"{epoch['chunk_samples']:,} samples by {epoch['chunk_channels']:,} channels"
    _line("Fibre", f"{epoch['start_m']:,.1f} to {epoch['end_m']:,.1f} m: {channels}")
    _line("Gauge", f"{epoch['gauge_m']:.6g} m")
    _line("Rate", f"{epoch['rate_hz']:.9g} Hz: {samples}")
    _line("Quantity", f"{epoch['quantity'].replace('_', ' ')}, in {epoch['units'] or 'unstated units'}")
    _line("Size", f"{readable_size(epoch['decoded_bytes'])} of {epoch['dtype']}")
    _line("Chunks", f"{chunks} ({readable_size(epoch['chunk_bytes'])})")


def _print_plan(plan: dict[str, Any], scan: dict[str, Any]) -> None:
    if plan["refused"]:
        _line("Scan", f"would be refused. {plan['refused']}")
        return
    tasks = f"{counted(plan['scan_tasks'], 'task')}, and {plan['calibration_tasks']:,} to calibrate"
    memory = f"{readable_size(plan['task_memory_bytes'])} a task on each of {counted(scan['workers'], 'worker')}"
    _line("Scan", f"{counted(plan['segments'], 'segment')} by {counted(plan['spans'], 'span')} in {tasks}")
    if plan["decimation"] > 1:
        _line("", f"the samples are decimated by {plan['decimation']} as they are read")
    if plan["tiles"]:
        size = readable_size(plan["activity_bytes"])
        _line("Map", f"{size} before compression, searched in {counted(plan['tiles'], 'tile')}")
    _line("Reading", f"each chunk is decoded {plan['read_amplification']:.2f} times on average")
    _line("Memory", f"{memory} (the limit is {readable_size(scan['memory_limit_bytes'])})")


def _print_gaps(gaps: list[dict[str, Any]]) -> None:
    _line("Gaps", f"{len(gaps):,}" if gaps else "none in the time axis")
    for gap in gaps[:_MAX_GAPS]:
        _line("", f"{gap['start_time']} for {_duration(gap['duration_s'])}: {gap['reason']}")
    if len(gaps) > _MAX_GAPS:
        _line("", f"and {len(gaps) - _MAX_GAPS:,} more; --json lists them all")


def _line(label: str, text: str) -> None:
    print(f"{label:<10}{text}")


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 3 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.4g} s"
