"""The permeability of the reservoir demos: a layer of SPE10, or a synthetic one."""

from _common import parser, show

from apost import cases, io


def arguments(description):
    """The usual options, and a file and a layer."""
    options = parser(description)
    options.add_argument("file", nargs="?", help="spe_perm.dat, gzipped or not")
    options.add_argument("layer", nargs="?", type=int, default=36, help="1 to 85 (default: 36)")
    return options.parse_args()


def permeability(args):
    """An array of 208 x 48 values, or of 48 x 32 with --small, and its name."""
    nx, ny = (48, 32) if args.small else (208, 48)
    if not args.file:
        return cases.channels((nx, ny)), "synthetic channels"
    try:
        layer = io.read_permeability(args.file, (60, 220, 85)).layer(args.layer)
    except (OSError, ValueError) as error:
        show(f"error: {error}")
        raise SystemExit(1) from None
    return layer.kx[:nx, :ny], f"SPE10, layer {args.layer}"
