"""The cases of the property test, as (kind of data, kinds of damage, seed)."""

#: Every damage that cannot be repaired, so badly that it must be named.
NAMED = [
    ("references", "same star", 77287),
    ("few", "second star", 826451),
    ("few", "saturated", 715794),
    ("short", "hole in PSF", 8),
    ("short", "cut PSF", 916145),
    ("channels", "a PSF's flux", 77825),
    ("lobed", "jitter", 822025),
    ("few", "off-centre", 478616),
    ("short", "off-centre", 1),
    ("references", "wrong sign", 281357),
    ("short", "x and y swapped", 856239),
    ("short", "frames last", 15783),
    ("lobed", "radians", 361694),
    ("few", "an angle short", 410303),
    ("few", "mas", 448588),
]

#: Cases that once failed, and that few draws would find.
HARD = [
    ("lobed", ["jitter", "wrapped"], 888833),
    ("lobed", ["hot cluster"], 905289),
    ("lobed", ["large cosmic ray", "hot pixels"], 854405),
    ("channels", ["hot PSF pixels", "large cosmic ray", "jitter"], 654832),
    ("long", ["jitter", "cosmic rays", "binning"], 205149),
    ("lobed", ["cut PSF", "hot PSF pixels", "jitter", "cosmic rays"], 64806),
    ("few", ["own frames", "stuck pixels", "shuffled"], 24604),
    ("few", ["jitter", "hot pixels"], 82994),
    ("few", ["hot cluster", "dithered", "own frames, realigned"], 919844),
    ("few", ["drift", "dead patch"], 73031),
    ("references", ["own frames, with their bad pixels", "hot cluster"], 94411),
    ("few", ["own frames, realigned", "moving PSF", "cut PSF"], 492417),
    ("few", ["own frames, realigned", "drift"], 884713),
    ("references", ["noisy PSF", "hot cluster", "drift", "cosmic rays"], 953381),
    ("channels", ["jitter", "hot pixels"], 1),
    ("channels", ["stuck pixels", "hot pixels"], 0),
    ("long", ["drift", "hole in PSF"], 220543),
    ("short", ["rolls apart", "cosmic rays"], 64806),
    ("short", ["jitter", "hot pixels"], 470697),
    ("few", ["radians", "wrapped"], 979901),
    ("lobed", ["jitter", "cosmic rays"], 64806),
    ("lobed", ["dead PSF pixel", "hot PSF pixels"], 19858),
    ("short", ["cut PSF", "PSF pedestal", "bad PSF frame", "moving PSF"], 5),
    ("lobed", ["noisy PSF", "own frames", "stuck pixels"], 803787),
    ("lobed", ["noisy PSF", "hot PSF pixels"], 793364),
    ("lobed", ["noisy PSF", "rolls apart", "hot pixels"], 290461),
    ("references", ["galaxy"], 889007),
    ("short", ["galaxy", "x and y swapped"], 206251),
    ("lobed", ["galaxy", "own frames, realigned", "dead patch"], 653405),
    ("lobed", ["same star", "saturated", "large cosmic ray"], 610783),
    ("few", ["same star"], 580799),
    ("few", ["same star"], 676607),
    ("lobed", ["hot pixels", "off-centre", "drift"], 139461),
    ("channels", ["galaxy"], 655270),
    ("lobed", ["second star"], 458402),
]
HARD_BESIDE_A_RING = [("short", ["x and y swapped", "dithered", "cosmic rays"], 323591)]

#: What fails today, by its reason. A case that is mended fails the test until it moves to HARD.
FAILING = {
    "The search erases the galaxy.": [
        ("short", ["galaxy", "hot PSF pixels", "wrapped"], 911838),
        ("long", ["galaxy", "large cosmic ray"], 4245),
        ("references", ["galaxy", "jitter"], 179961),
        ("references", ["galaxy"], 16647),
        ("short", ["galaxy", "exposure times", "binning", "radians"], 356673),
    ],
    "The galaxy gets another verdict.": [
        ("few", ["galaxy"], 8195),
    ],
    "The galaxy is several candidates.": [
        ("lobed", ["galaxy", "own frames"], 724221),
        ("lobed", ["galaxy", "an angle short"], 935915),
    ],
    "A cosmic ray in one of two frames stays a candidate.": [
        ("few", ["own frames, realigned", "large cosmic ray"], 336799),
        ("few", ["large cosmic ray"], 761854),
        ("few", ["large cosmic ray", "PSF pedestal"], 140301),
        ("few", ["large cosmic ray", "own frames", "wrapped", "stuck pixels"], 287917),
    ],
    "A cosmic ray leaves a negative peak.": [
        ("few", ["hot PSF pixels", "large cosmic ray"], 922064),
    ],
    "In few frames a speckle is a candidate.": [
        ("few", ["same star", "rolls apart", "stuck pixels"], 234527),
        ("lobed", ["cloud", "hot PSF pixels", "moving PSF"], 721899),
        ("lobed", ["noisy PSF"], 52591),
        ("lobed", ["noisy PSF"], 691775),
        ("lobed", ["large cosmic ray"], 919755),
    ],
    "Jitter is taken for an off-centre star.": [
        ("lobed", ["jitter", "own frames, with their bad pixels", "shuffled", "radians"], 959576),
    ],
}
FAILING_DISKS = {}
FAILING_BESIDE_A_RING = {
    "Parts of the ring are candidates.": [
        ("few", ["second star"], 893190),
        ("few", ["hole in PSF"], 963278),
    ],
}
