"""The largest inputs that are accepted. Each is well above real use, and is refused quickly."""

MIB = 2**20
GIB = 2**30

MAX_NODES = 1_000_000
MAX_AREAS = 64
MAX_MESSAGE_BYTES = 64 * MIB

MAX_TEXT_BYTES = 16 * MIB  # a scenario or a meter list
MAX_SCRIPT_BYTES = 512 * MIB  # one file of a feeder
MAX_SCRIPT_DEPTH = 64  # redirects within redirects
MAX_SCRIPT_RUNS = 100_000  # redirects in all
MAX_PROFILE_BYTES = 512 * MIB
MAX_READINGS_BYTES = 16 * GIB
MAX_MAP_BYTES = 512 * MIB
MAX_WORKBOOK_BYTES = 512 * MIB  # unpacked
MAX_WORKBOOK_CELLS = 20_000_000  # from A1 to the last row and column, over all sheets
MAX_WORKBOOK_TEXT_BYTES = 4 * GIB  # its cells of text, if each held the longest
MAX_PACKING = 200  # unpacked over packed; a file of one repeated byte reaches 1,000
FREELY_UNPACKED_BYTES = 32 * MIB  # up to here, however tightly it is packed
MAX_STATE_BYTES = 8 * GIB  # the filter's state, unpacked

MAX_LINE_CHARACTERS = 1 * MIB  # one line of a table
MAX_NAME_CHARACTERS = 1_000
MAX_SNAPSHOT_READINGS = 4_000_000
MAX_CHANNELS = 4_000_000  # different pairs of kind and location in one file

# Below this, a number from HELICS is none: an unset input reads -1e49, and some text reads -2⁶³.
UNSET = -9e18
