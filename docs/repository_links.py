"""A MkDocs hook. The built manual lacks the rest of the repository, so links there become paths."""

import logging
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
OUTWARD_LINK = re.compile(r"\[([^]]+)\]\(\.\./([^)#]+)[^)]*\)")


def on_page_markdown(markdown, page, **_):
    def as_path(link):
        text, path = link.groups()
        if not (ROOT / path).exists():
            logging.getLogger("mkdocs").warning("%s links to %s, which is missing", page.url, path)
        return f"`{path}`" if text.strip("`") == path else f"{text} (`{path}`)"

    return OUTWARD_LINK.sub(as_path, markdown)
