"""The rules of association, in the order in which they are applied. docs/method.md lists them likewise."""

from cablescale.association.chi2 import alarms
from cablescale.association.rules import arrivals, faults, footprints, jolts, lasting, loads, radiation, swells, tracks
from cablescale.association.sources import Rule

RULES = {
    "pieces": Rule("a piece of the same footprint", footprints.pieces, joins=True),
    "hills": Rule("a slice of the same lasting source", lasting.hills, joins=True),
    "ringing": Rule("it rings after a jump of all channels", footprints.ringing),
    "lopsided": Rule("", jolts.lopsided),
    "luckiest_channels": Rule("one well-coupled channel of the event", faults.luckiest_channels),
    "leaks": Rule("the filter spreads it from the burst of one channel", faults.leaks),
    "legs": Rule("a leg of the same track", tracks.legs, joins=True),
    "shaken": Rule("the vibration leaks into the mean", loads.shaken),
    "skirts": Rule("it comes and goes beside the stronger footprint", footprints.skirts),
    "edges": Rule("the jolt of the load", jolts.edges),
    "on_the_way": Rule("it happens as the track passes", tracks.on_the_way),
    "sides": Rule("a side of the same change", loads.sides),
    "releases": Rule("a step of the same load", loads.releases, joins=True),
    "radiation": Rule("waves or strain that spread from the load", radiation.radiation),
    "fades": Rule("", faults.fades),
    "trains": Rule("one of a train of like footprints", footprints.trains, joins=True),
    "lulls": Rule("", arrivals.lulls),
    "phases": Rule("a phase of the same arrival", arrivals.phases, joins=True),
    "precursors": Rule("a faint first phase of the arrival", arrivals.precursors, extends=True),
    "codas": Rule("it is stirred up by the arrival", arrivals.codas, extends=True, rounds=3),
    "unreleased": Rule("", loads.unreleased),
    "under_load": Rule("it happens under the load", loads.under_load),
    "residues": Rule("a burst lifts the level around it", lasting.residues),
    "wakes": Rule("the level between close tracks", lasting.wakes),
    "lobes": Rule("it rises and falls with the lasting source beside it", lasting.lobes, joins=True),
    "swells": Rule("it does not stand clear of the lasting source", swells.swells, extends=True, rounds=4),
}
PAPER_RULES = {
    "linked_alarms": alarms.AlarmRule("an alarm of the same event", alarms.linked_alarms, joins=True),
    "legs": alarms.AlarmRule("a leg of the same track", alarms.legs, joins=True, rounds=6),
    "echoes": alarms.AlarmRule("waves or strain that spread from the event", alarms.echoes),
}
