"""fsspec's HTTP file system, made strict. Its own takes any failure for a missing file."""

from typing import Any
from urllib.parse import quote

import yarl
from fsspec.asyn import sync_wrapper
from fsspec.implementations.http import HTTPFileSystem

# A server that ignores ranges sends the whole file for each read.
_MAX_UNRANGED_BYTES = 2**26


class WebFileSystem(HTTPFileSystem):
    def encode_url(self, url: str) -> yarl.URL:
        """Escapes stay as they are, since a signature may cover them."""
        return yarl.URL(quote(url, safe="%/:?#[]@!$&'()*+,;="), encoded=True)

    async def _request(self, url: str, span: str | None) -> Any:
        ranged = {"Range": f"bytes={span}", "Accept-Encoding": "identity"} if span else {}
        options = self.kwargs | {"headers": {**self.kwargs.get("headers", {}), **ranged}}
        answer = await (await self.set_session()).get(self.encode_url(url), **options)
        if answer.status != 416:  # The range starts beyond the end.
            self._raise_not_found_for_status(answer, url)
        return answer

    async def _info(self, url: str, **_: Any) -> dict[str, Any]:
        # Not HEAD, which a URL that is signed for GET refuses.
        async with await self._request(url, "0-0") as answer:
            size = 0 if answer.status == 416 else answer.content_length
            if answer.status == 206:
                size = int(answer.headers["Content-Range"].rpartition("/")[2])
                await answer.read()
            elif size is None:
                size = len(await answer.read())
            stated = {
                k: answer.headers[k] for k in ("ETag", "Last-Modified") if k in answer.headers
            }
            return {"name": url, "type": "file", "size": size, "mime": answer.content_type} | stated

    async def _cat_file(self, url: str, start: int = 0, end: int | None = None) -> bytes:
        span = f"{start or 0}-{end - 1 if end else ''}" if start or end else None
        async with await self._request(url, span) as answer:
            if span and answer.status == 200 and (answer.content_length or 0) > _MAX_UNRANGED_BYTES:
                raise OSError("the server does not send parts of a file, so download it")
            content = b"" if answer.status == 416 else await answer.read()
            if answer.status != 206:
                return content[start:end]
            size = int(answer.headers["Content-Range"].rpartition("/")[2])
            if len(content) != min(end or size, size) - (start or 0):
                raise ConnectionError("a body that was cut short")
            return content

    info, cat_file = sync_wrapper(_info), sync_wrapper(_cat_file)
