// Small conveniences for the account pages, which all work without this script too.

// In an app's layout, the rest of the page is the app's.
const fragment = document.getElementById("authapp");
const ours = fragment ?? document.body;
const { baseUrl, viewerSession: sessionId, viewerUser: userId } = ours.dataset;

function element(name, className, ...children) {
  const made = Object.assign(document.createElement(name), { className });
  made.append(...children);
  return made;
}

const localTime = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });
for (const time of ours.querySelectorAll("time[datetime]")) {
  time["relative" in time.dataset ? "title" : "textContent"] = localTime.format(new Date(time.dateTime));
}

// The button is made here, so a page without JavaScript has none that does nothing. The field itself stays where it
// is, since a password manager may already hold on to it.
for (const input of ours.querySelectorAll(".field > input[type=password]")) {
  const button = element("button", "reveal");
  const show = (isShown) => {
    input.type = isShown ? "text" : "password";
    button.replaceChildren(isShown ? "Hide" : "Show", element("span", "unseen", " password"));
  };
  button.type = "button";
  button.setAttribute("aria-controls", input.id);
  button.addEventListener("click", () => show(input.type === "password"));
  // A browser would keep a text field's value among its suggestions, and not offer to save it as a password.
  input.form?.addEventListener("submit", () => show(false));
  addEventListener("pagehide", () => show(false));
  show(false);
  input.after(button);
}

// An email address stays on one line if it fits, and otherwise breaks before its "@" or other punctuation.
const texts = document.createTreeWalker(ours.querySelector("main") ?? ours, NodeFilter.SHOW_TEXT);
const withEmail = [];
while (texts.nextNode()) {
  const text = texts.currentNode;
  if (text.data.includes("@") && !text.parentElement.closest("textarea, select, script, svg")) withEmail.push(text);
}
for (const text of withEmail) {
  const words = text.data.split(/(\s+)/).map((word) => {
    if (!/.@./.test(word)) return word;
    const parts = word.split(/(?=[@._+].)/);
    return element("span", "email", ...parts.flatMap((part) => [document.createElement("wbr"), part]).slice(1));
  });
  text.replaceWith(element("span", "", ...words));
}

// The server never sees the "#part" of the page that someone was going to. A redirect carries on that of the form.
if (location.hash && new URLSearchParams(location.search).has("next")) {
  for (const form of ours.querySelectorAll(":is(main, #authapp) form[method=post]")) {
    form.setAttribute("action", (form.getAttribute("action") ?? location.search).split("#")[0] + location.hash);
  }
}

// A double click would send the form twice and show the second answer: a used link, or no recovery codes.
// The pause ends by itself, for someone who stopped the page from loading and tries again.
const RESEND_AFTER = 10_000;
let lastSent = null;
addEventListener("pageshow", (event) => event.persisted && (lastSent = null));
addEventListener("submit", (event) => {
  const form = event.target;
  if (event.defaultPrevented || !ours.contains(form) || form.getAttribute("method") !== "post") return;
  if (lastSent?.form === form && event.timeStamp - lastSent.at < RESEND_AFTER) event.preventDefault();
  else lastSent = { form, at: event.timeStamp };
});

// A sign-out link counts only if it comes from a page of the app, and the layout's does.
for (const link of fragment ? document.querySelectorAll("a[href]") : []) {
  if (link.pathname === `${baseUrl}account/logout` && !fragment.contains(link)) link.referrerPolicy = "origin";
}

// The channel and its messages are those of auth-client.js, which checks what it hears with the server.
const otherTabs = new BroadcastChannel(`authapp ${location.origin}${baseUrl.slice(0, -1)}`);

if (sessionId) {
  otherTabs.postMessage({ sessionId, userId });
  // Not a reload: a form that was drawn for one user must not be shown to the next, nor sent again.
  otherTabs.onmessage = ({ data: news }) => {
    // A theme's own base.html may not name the user.
    const isSameUser = news.sessionId === sessionId || (userId && news.userId === userId);
    if (isSameUser) return;
    const next = new URLSearchParams(location.search).get("next");
    const login = `login?${new URLSearchParams({ prompt: "login", ...(next && { next }) })}`;
    location.replace(`${baseUrl}account/${news.sessionId ? "sessions" : login}`);
  };

  // Some browsers keep even a no-store page for the Back button, which would show it after a sign-out.
  addEventListener("pagehide", () => (ours.hidden = document.body.hidden = true));
  addEventListener("pageshow", (event) => event.persisted && location.reload());
} else {
  const reasons = new Map([["signed_out", "signed_out"], ["account_deleted", "user_deleted"]]);
  const reason = reasons.get(new URLSearchParams(location.search).get("notice"));
  // The other tabs are told only once, and not again at a reload or the Back button.
  const isFresh = performance.getEntriesByType("navigation")[0]?.type === "navigate";
  if (reason && isFresh) otherTabs.postMessage({ reason });
}
