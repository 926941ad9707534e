from dataclasses import replace

import numpy as np
import pytest

from benchmarks.paper_sets import SET_2, decoded_at_ratio, first_lead_signal, prd
from ecgarchive.codecs.context2d import METHOD
from ecgarchive.codecs.context2d.image import data_map
from ecgarchive.codecs.context2d.method import BeatImage
from tests.codecs.test_row_methods import ecg, everywhere, signal_of


def test_the_image_is_the_papers_at_360_hertz():
    scheme = BeatImage.at_rate(360)
    assert (scheme.levels, scheme.width) == (5, 512)
    # The third beat comes too soon to be real.
    starts = scheme.row_starts(signal_of(np.zeros(2000), beats=[100, 400, 410, 1500]))
    assert starts.tolist() == [20, 320, 1420]


def test_the_data_map_has_one_coefficient_for_each_sample():
    counts = data_map(np.array([512, 287, 1]), 5)
    assert counts.T.tolist() == [[16, 16, 32, 64, 128, 256], [9, 9, 18, 36, 72, 143], [1, 0, 0, 0, 0, 0]]


def test_aligned_beats_take_fewer_bytes():
    signal = ecg(60, leads=("II",))
    aligned, blind = (
        METHOD.encoder(replace(signal, beats=beats)).encode(everywhere(signal, 10)).size
        for beats in (signal.beats, signal.beats[:0])
    )
    assert aligned < 0.8 * blind


@pytest.mark.parametrize(("ratio", "papers_prd"), [(4, 0.86), (20, 4.31)])
def test_set_2_is_as_good_as_in_the_paper(data, ratio, papers_prd):
    reached = []
    for record in SET_2.records:
        signal = first_lead_signal(record, SET_2.seconds)
        reached.append(prd(signal.samples, decoded_at_ratio(METHOD, signal, ratio)))
    assert np.mean(reached) < papers_prd
