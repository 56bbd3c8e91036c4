"""What every figure of the commands needs."""

import base64
import io
from typing import Any

from matplotlib.figure import Figure


def encoded(figure: Figure) -> str:
    """As a PNG in base64."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=100, metadata={"Software": None})
    return base64.b64encode(png.getvalue()).decode()


def plain_text(value: Any) -> str:
    """Matplotlib would take text between dollar signs for a formula."""
    return "default" if value is None else str(value)[:80].replace("$", r"\$")
