// The passkey forms of the account pages. Each stays hidden unless this browser can use a passkey on this page.
// The server's JSON is converted by hand, since password managers break toJSON() and its kin.

// In an app's layout, the rest of the page may have fields of the same names.
const ours = document.getElementById("authapp") ?? document;

const FAILURES = {
  NotAllowedError: "No passkey was used. It was cancelled, took too long, or this device has none for this site.",
  InvalidStateError: "This device or password manager already has a passkey for your account.",
};

const toBytes = (text) => Uint8Array.from(atob(text.replaceAll("-", "+").replaceAll("_", "/")), (each) => each.charCodeAt(0));
const toText = (bytes) =>
  btoa(String.fromCharCode(...new Uint8Array(bytes))).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");

function parseOptions(options) {
  const withId = (each) => ({ ...each, id: toBytes(each.id) });
  const parsed = { ...options, challenge: toBytes(options.challenge) };
  if (options.user) parsed.user = withId(options.user);
  for (const list of ["allowCredentials", "excludeCredentials"]) parsed[list] &&= options[list].map(withId);
  return parsed;
}

function serialize({ rawId, type, response }) {
  const parts = ["clientDataJSON", "attestationObject", "authenticatorData", "signature", "userHandle"];
  const sent = Object.fromEntries(parts.filter((name) => response[name]).map((name) => [name, toText(response[name])]));
  return { rawId: toText(rawId), type, response: { ...sent, transports: response.getTransports?.() } };
}

function worksHere({ dataset }) {
  const origins = dataset.origins.split(" ");
  const isListed = origins.includes(location.origin) || origins.includes(`${location.protocol}//${location.hostname}:*`);
  return isListed && Boolean(window.PublicKeyCredential && navigator.credentials);
}

// Null if the server refuses, as it does when the sign-in is no longer recent.
async function fetchOptions(form, signal) {
  const body = new URLSearchParams(new FormData(form));
  const response = await fetch(form.dataset.options, { method: "POST", body, signal, redirect: "manual" });
  if (response.status >= 500) throw new Error(`The server answered ${response.status}.`);
  return response.ok ? response.json() : null;
}

function send(form, credential) {
  const { passkey, remember } = form.elements;
  passkey.value = credential ? JSON.stringify(serialize(credential)) : "";
  if (remember) remember.value = ours.querySelector("[type=checkbox][name=remember]")?.checked === false ? "" : "on";
  form.submit();
}

function complain(form, text) {
  form.querySelector(".notice")?.remove();
  if (!text) return;
  const notice = Object.assign(document.createElement("p"), { className: "notice danger", textContent: text });
  notice.setAttribute("role", "alert");
  form.append(notice);
}

function enable(form) {
  // A browser allows one request at a time, so each aborts the one before.
  let waiting = { controller: new AbortController() };
  let isPressed = false;

  async function ask(more = {}) {
    waiting.controller.abort();
    const controller = new AbortController();
    const { signal } = controller;
    const mine = (waiting = { controller, isAutofill: Boolean(more.mediation), renewAt: Date.now() + 60_000 });
    const options = await fetchOptions(form, signal);
    if (!options) return null;
    mine.renewAt = Date.now() + options.timeout;
    return navigator.credentials[form.dataset.passkey]({ publicKey: parseOptions(options), signal, ...more });
  }

  async function offerAutofill() {
    if (!("autofill" in form.dataset) || !(await PublicKeyCredential.isConditionalMediationAvailable?.())) return;
    if (isPressed) return;
    // Nobody asked for this, so a failure is not shown.
    const credential = await ask({ mediation: "conditional" }).catch(() => null);
    if (credential) send(form, credential);
  }

  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (isPressed) return;
    isPressed = true;
    complain(form, null);
    try {
      // Without options the form goes empty, and the page that answers says why, or asks for a confirmation.
      send(form, await ask());
    } catch (error) {
      complain(form, FAILURES[error.name] ?? "The passkey could not be used. Check your connection, and try again.");
      queueMicrotask(offerAutofill);
    }
    isPressed = false;
  });

  // By the clock on the wall, since timers stand still while a device sleeps.
  setInterval(() => waiting.isAutofill && Date.now() > waiting.renewAt && offerAutofill(), 5_000);
  addEventListener("pagehide", () => waiting.controller.abort());
  addEventListener("pageshow", (event) => event.persisted && offerAutofill());
  // The browser suggests passkeys in the field that is marked so.
  if ("autofill" in form.dataset) ours.querySelector("[name=email]")?.setAttribute("autocomplete", "username webauthn");
  form.hidden = false;
  offerAutofill();
}

// The browser deletes the passkey, so this is only for one that the server knows to be removed.
function reportUnknown({ dataset: { unknown: credentialId, rpId } }) {
  // Not awaited: Safari never settles it.
  if (credentialId) PublicKeyCredential.signalUnknownCredential?.({ rpId, credentialId }).catch(() => {});
}

for (const form of [...document.querySelectorAll("form[data-passkey]")].filter(worksHere)) {
  for (const note of document.querySelectorAll("[data-without-passkeys]")) note.hidden = true;
  reportUnknown(form);
  enable(form);
}
