"""Every tuned number between the filter and the catalog. A cell is about a second of one channel."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # What is examined.
    down_share: float = 0.2  # of a frame's samples missing: the channel is down. Fewer only dilute its energy
    recovery_s: float = 2.5  # after data return, while the filter and the slowest band still ring
    neighbour_channels: int = 8  # whose statistics change when one drops out: the reach of a template

    # Faults of the instrument. Sizes are of the squared change between samples, over a frame's usual largest.
    step_size: float = 8.0  # about 7 sigma, which noise does not reach
    common_jump_size: float = 3.5  # lower, since most channels must share it
    spike_size: float = 24.0  # about 12 sigma; the limiters cut smaller spikes without harm
    sudden_share: float = 0.35  # of the added energy in one change: 1 for a step, 0.5 for a spike, little for a wave
    one_way_share: float = 0.75  # the same, between a step and a spike
    step_over_neighbours: float = 5.0  # a gauge away; the sharpest load moves at least two channels alike
    lone_ratio: float = 15.0  # in energy over both neighbours, which a narrow source on uneven coupling stays under
    coarse_spacing_m: float = 25.0  # from here on a real source may show on one channel alone

    # Baselines.
    quiet_quantile: float = 0.1  # of a channel's blocks are taken to hold no event
    background_cells: int = 52  # what stays up this long is background to the brief tests
    lasting_cells: int = 28  # and this long, a lasting source. The two overlap, so nothing falls between them
    ambient_db: float = 10.0  # the most that wind, rain or the laser are taken to lift a whole stretch
    ambient_db_per_s: float = 0.6  # and the fastest
    ambient_quantile: float = 0.3  # of the cable is taken to hold no source
    leak_db: float = 9.0  # under a lasting source, down to which other bands are not believed
    least_fade: float = 0.2  # of added energy, from which a fade is followed

    # Significance.
    floor_sigma: float = 4.3  # peaks are listed from here: enough of them to measure the tail of the noise
    footprint_sigma: float = 4.0  # a cell this far out is in a footprint; chance cells are too few to join two
    least_rise_db: float = 1.3  # that a wide or lasting test needs; real noise is never steadier
    least_tail_slope: float = 0.28  # a flatter tail is taken for events, so they cost energy tests 2 dB at most
    weak_margin: float = 2.5  # of score: a detection this far under the threshold extends an event, but makes none

    # Footprints.
    prominence_db: float = 6.0  # a peak that stands this clear of a stronger one, or rises so abruptly, is its own
    coupling_db: float = 20.0  # the most that soft ground and coupling lift a patch over its surroundings
    soft_ground: float = 1.5  # times that, for a broad patch of it at the loud end of a long cable
    patch_m: float = 400.0  # valleys of a lasting footprint that are narrower are coupling, or a source's null
    body_db: float = 15.0  # an event's stretch of cable is what lies within this of its top
    arrival_m: float = 2000.0  # an arrival reaches this far, or over half of the cable
    local_wave_mps: float = 1500.0  # and crosses it faster than sound in water

    # Tracks.
    fastest_source_mps: float = 60.0  # what is faster is a wave
    track_bin_m: float = 5.0  # closer channels resolve no more of a track
    track_reach_m: float = 120.0  # to each side of a seed, over which a track must be straight
    track_support: float = 0.6  # the share of a line's channels that must peak on it
    least_travel: float = 4.0  # times what the cable resolves: a ridge that goes less far stands still
    travel_over_scatter: float = 6.0  # and times its scatter about the line

    # Loads.
    calm_tolerance: float = 1.25  # the mean's scatter around a peak may exceed the usual one so far by chance
    least_step: float = 2.0  # times the usual change of the mean from one cell to the next
    release_share: float = 0.4  # a load has ended when less than this of it is left
    longest_load_s: float = 86_400.0  # a step with no release by then is a change of the cable, not a load

    # Association.
    link_s: float = 3.0  # detections this close in time touch: two cells and the ringing of the slowest band
    link_channels: float = 3.0  # and along the cable, in gauges or channels, whichever is longer
    repeat_s: float = 40.0  # the longest pause within one event: twice that between a fin whale's calls
    train_members: int = 4  # so many like detections at one place are one source
    width_ratio: float = 4.0  # footprints whose widths differ more are not alike
    radiation_m: float = 3000.0  # the furthest that a load's waves are blamed for anything; slow strain, twice that
    rare_s: float = 300.0  # a lone burst with another fault nearer in time than this is the interrogator's habit
    busy_share: float = 0.5  # of the time: a stretch that is active for more is named

    @property
    def cut_s(self) -> float:
        """The longest that masked cells and the timing of slices interrupt what lasts."""
        return 3 * self.link_s


TUNING = Tuning()
