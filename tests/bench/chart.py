"""The packet rates as an SVG bar chart."""

COLOURS = {"mcrelay": "#1a6fb0", "testpmd macswap": "#9aa5ad", "Open vSwitch": "#d9822b"}
WIDTH, LEFT, BAR, GAP, LONGEST = 720, 150, 22, 18, 380


def draw(rates: dict[int, dict[str, float]]) -> str:
    highest = max(rate for group in rates.values() for rate in group.values())
    title = "Keyed GRE, 70-byte frames, one core: million packets a second"
    shapes = [f'<text x="12" y="24" font-weight="bold">{title}</text>']
    top = 44
    for sessions, group in rates.items():
        shapes.append(f'<text x="12" y="{top + 15}">{sessions:,} sessions</text>')
        for name in (name for name in COLOURS if name in group):
            length = round(LONGEST * group[name] / highest)
            shapes.append(
                f'<rect x="{LEFT}" y="{top}" width="{length}" height="{BAR - 3}" fill="{COLOURS[name]}"/>'
            )
            shapes.append(
                f'<text x="{LEFT + length + 8}" y="{top + 15}">{group[name] / 1e6:.1f} {name}</text>'
            )
            top += BAR
        top += GAP
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{top}" '
            'font-family="sans-serif" font-size="13">',
            '<rect width="100%" height="100%" fill="white"/>',
            *shapes,
            "</svg>\n",
        ]
    )
