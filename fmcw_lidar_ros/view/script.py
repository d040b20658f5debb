"""What must run in the browser itself, because the server cannot do it or may be gone."""

import html

HEARTBEAT_KEY, HEARTBEAT_PERIOD = "fmcw-lidar-heartbeat", 0.5
"""The server writes a new value under this key of the browser's storage, at this period in s."""
_MISSED_BEATS = 6  # Three seconds: longer than a busy host or a wireless link usually stalls.

_STYLE = """
#stopped { display: none; position: fixed; inset: 0; z-index: 1000; pointer-events: none; }
#stopped div { padding: 1em; background: #c92a2a; color: white; text-align: center; }
.stopped #stopped { display: block; backdrop-filter: grayscale(1); }
.stopped #health { display: none; }
"""
_NOTICE = (
    "<div><b>Stopped.</b> The program has ended or does not answer, "
    "so all that you see here is old.</div>"
)
_SCRIPT = f"""
if (!document.getElementById("stopped")) {{
  document.body.insertAdjacentHTML(
    "beforeend", `<style>{_STYLE}</style><div id="stopped" role="alert">{_NOTICE}</div>`);

  // Polls are counted, not seconds, so that a browser which was itself held up raises no alarm.
  let latest, missed = 0;
  setInterval(() => {{
    const key = Object.keys(localStorage).find((name) => name.endsWith("{HEARTBEAT_KEY}"));
    missed = localStorage[key] === latest ? missed + 1 : 0;
    latest = localStorage[key];
    document.body.classList.toggle("stopped", missed >= {_MISSED_BEATS});
  }}, {1000 * HEARTBEAT_PERIOD});

  // viser moves the camera for each key that reaches the document, even if a slider has used it.
  document.body.addEventListener("keydown", (event) => {{
    if (event.defaultPrevented && event.key.startsWith("Arrow")) event.stopPropagation();
  }});
}}
"""

SCRIPT_HTML = f'<img hidden src="data:," onerror="{html.escape(_SCRIPT)}">'
"""A browser runs no <script> in inserted HTML, but it does run the handler of an empty image."""
