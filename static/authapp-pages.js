// Comforts for the account pages, all of which also work without it.

const localTime = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });
for (const time of document.querySelectorAll("time[datetime]")) {
  time["relative" in time.dataset ? "title" : "textContent"] = localTime.format(new Date(time.dateTime));
}

// Some browsers keep even a no-store page for the Back button, which would show it after a sign-out.
if (document.body.dataset.viewerSession) {
  addEventListener("pagehide", () => (document.body.hidden = true));
  addEventListener("pageshow", (event) => event.persisted && location.reload());
}
