// authapp's browser client. The types, with a word on each method, are in auth-client.d.ts.
//
// The refresh token is an HttpOnly cookie that all tabs share. Each tab gets an access token of its own and
// keeps it in memory. No token is ever stored, or passed between tabs.
//
// createAuthClient joins the parts below, each of which has one job and names the others that it needs.
// A new feature is one more function like totpMethods.

const REQUEST_TIMEOUT = 20_000;
const LOCK_PATIENCE = 5_000;
const STORAGE_PATIENCE = 3_000;
const RENEW_AHEAD = 60_000;
const LONGEST_RETRY_DELAY = 60_000;
const SESSION_IS_OVER = /^(refresh_token|session)_/;

export class AuthError extends Error {
  name = "AuthError";

  constructor(code, message, { status = 0, fields = {}, details = {}, retryAfter, cause } = {}) {
    super(message, cause && { cause });
    Object.assign(this, { code, status, fields, details, retryAfter });
  }

  get isTemporary() {
    return ["network_error", "unexpected_reply"].includes(this.code) || this.status === 429 || this.status >= 500;
  }
}

export function createAuthClient({ baseUrl = "/", apiOrigins = [] } = {}) {
  const server = createServer(baseUrl);
  const trustedOrigins = new Set([server.origin, ...apiOrigins.map(checkOrigin)]);
  const closing = new AbortController();
  const { signal } = closing;

  const tabs = createTabs(`authapp ${server.root}`, signal);
  const retry = createRetry(() => refresher.refreshQuietly(), signal);
  const state = createState({ tabs, retry });
  const signOut = createSignOut({ server, tabs, state, retry });
  const signIn = createSignIn({ server, tabs, state, signOut });
  const refresher = createRefresher({ server, tabs, state, retry, signOut });
  const access = createAccess({ server, state, retry, refresher, trustedOrigins });
  const links = createLinks({ server, state });
  const parts = { server, tabs, retry, state, signOut, signIn, refresher, access, links };
  keepInStep(parts, signal);

  return {
    get user() {
      return state.user;
    },
    get sessionId() {
      return state.session?.id ?? null;
    },
    onChange: state.onChange,
    onRefresh: refresher.onRefresh,

    restore: refresher.restore,
    fetch: access.fetch,
    getAccessToken: access.getAccessToken,

    ...signInMethods(parts),
    ...sessionMethods(parts),
    ...profileMethods(parts),
    ...credentialMethods(parts),
    ...totpMethods(parts),
    ...passkeyMethods(parts, signal),

    close: () => closing.abort(),
  };
}

// ---- The client's methods, by feature

function signInMethods({ signIn, access, links }) {
  return {
    register: (fields) => signedIn(signIn.requestTokens("/auth/register", links.leadingBack(fields))),
    login: (fields) => signedIn(signIn.requestTokens("/auth/login", links.leadingBack(fields))),
    loginWithCode: (fields) => signedIn(signIn.requestTokens("/auth/login/totp", fields)),
    reauthenticate: (fields) =>
      signedIn(access.withToken((token) => signIn.requestTokens("/auth/reauthenticate", fields, token))),
    loginUrl: (options) => links.pageUrl("login", options),
    registerUrl: (options) => links.pageUrl("register", options),
    providerUrl: (name, options) => links.pageUrl(`providers/${encodeURIComponent(name)}`, options),
  };
}

function sessionMethods({ state, signOut, access: { call } }) {
  const path = (id) => `/auth/sessions/${encodeURIComponent(id)}`;
  return {
    logout: signOut.logout,
    async logoutAll({ keep_current = false } = {}) {
      await call("POST", "/auth/logout-all", { keep_current });
      if (!keep_current) signOut.inAllTabs("signed_out_everywhere");
    },
    sessions: {
      list: async () => (await call("GET", "/auth/sessions")).sessions,
      rename: (id, device_name) => call("PATCH", path(id), { device_name }),
      async revoke(id) {
        await call("DELETE", path(id));
        if (id === state.session?.id) signOut.inAllTabs("signed_out");
      },
    },
  };
}

function profileMethods({ server, tabs, state, signOut, access }) {
  // Under the lock, or the reply to an earlier refresh could bring the old name back.
  const update = (body, token) =>
    tabs.exclusively(async () => {
      const reply = await server.send("PATCH", "/auth/profile", { body, token });
      if (reply.status === 200 && reply.body?.id) state.updateUser(reply.body);
      return reply;
    });

  return {
    accountUrl: `${server.root}/account/sessions`,
    profile: () => access.call("GET", "/auth/profile"),
    updateProfile: async (fields) => bodyOf(await access.withToken((token) => update(fields, token))),
    async deleteAccount() {
      await access.call("DELETE", "/auth/profile");
      signOut.inAllTabs("user_deleted");
    },
  };
}

function credentialMethods({ server, state, refresher, access: { call }, links: { leadingBack } }) {
  // A link from a mail may have changed the user who is signed in here.
  async function followLink(path, body) {
    await server.post(path, body);
    if (state.session) await refresher.refreshQuietly();
  }

  return {
    password: {
      change: (fields) => call("POST", "/auth/password", fields),
      status: () => call("GET", "/auth/password"),
      add: (fields) => call("POST", "/auth/password/add", fields),
      remove: () => call("DELETE", "/auth/password"),
      forgot: (fields) => server.post("/auth/password/forgot", leadingBack(fields)),
      reset: (fields) => followLink("/auth/password/reset", fields),
    },
    email: {
      verify: (fields) => followLink("/auth/email/verify", fields),
      resend: (fields) => call("POST", "/auth/email/resend", fields?.next && leadingBack(fields)),
      change: (fields) => call("POST", "/auth/email", leadingBack(fields)),
      confirm: (fields) => followLink("/auth/email/confirm", fields),
    },
  };
}

function totpMethods({ access: { call } }) {
  return {
    totp: {
      status: () => call("GET", "/auth/totp"),
      begin: () => call("POST", "/auth/totp"),
      confirm: (fields) => call("POST", "/auth/totp/confirm", fields),
      replaceRecoveryCodes: () => call("POST", "/auth/totp/recovery-codes"),
      remove: () => call("DELETE", "/auth/totp"),
    },
  };
}

function passkeyMethods({ server, signIn, access }, closing) {
  const { call } = access;
  const ask = createPasskeyRequests(closing);
  const path = (id) => `/auth/passkeys/${encodeURIComponent(id)}`;

  // `send` takes the passkey's answer to the server.
  async function use(request, send) {
    const { credential, options } = await ask("get", request);
    return signedIn(send(credential)).catch((error) => {
      // The browser then deletes it. Not awaited, since Safari never settles it.
      const unknown = error.code === "passkey_unknown" && { rpId: options.rpId, credentialId: credential.rawId };
      if (unknown) PublicKeyCredential.signalUnknownCredential?.(unknown).catch(ignore);
      throw error;
    });
  }

  return {
    loginWithPasskey({ autofill, signal, ...fields } = {}) {
      const getOptions = () => server.post("/auth/login/passkey/options", { mfa_token: fields.mfa_token });
      const send = (credential) => signIn.requestTokens("/auth/login/passkey", { ...fields, credential });
      return use({ getOptions, autofill, signal }, send);
    },
    reauthenticateWithPasskey({ signal } = {}) {
      const route = "/auth/reauthenticate/passkey";
      const send = (credential) => access.withToken((token) => signIn.requestTokens(route, { credential }, token));
      return use({ getOptions: () => call("POST", `${route}/options`), signal }, send);
    },
    passkeys: {
      isSupported: hasPasskeys,
      list: async () => (await call("GET", "/auth/passkeys")).passkeys,
      async add(fields) {
        const { name, signal } = typeof fields === "string" ? { name: fields } : (fields ?? {});
        const getOptions = () => call("POST", "/auth/passkey-options", { name });
        const { credential } = await ask("create", { getOptions, signal });
        return call("POST", "/auth/passkeys", { name, credential });
      },
      rename: (id, name) => call("PATCH", path(id), { name }),
      remove: (id) => call("DELETE", path(id)),
    },
  };
}

// ---- Asking the browser for a passkey

// Whether a passkey can work on this page. WebAuthn exists on http://127.0.0.1, but no passkey works on an IP address.
function hasPasskeys() {
  return Boolean(globalThis.PublicKeyCredential && navigator.credentials) && !/^[\d.]+$|^\[/.test(location.hostname);
}

// Asks the browser for passkeys. It allows one request at a time, so each aborts the one before.
function createPasskeyRequests(closing) {
  let latest;
  closing.addEventListener("abort", () => latest?.abort());

  return async (ceremony, { getOptions, autofill, signal }) => {
    latest?.abort();
    const mine = (latest = new AbortController());
    if (signal?.aborted) mine.abort();
    signal?.addEventListener("abort", () => mine.abort());
    if (!hasPasskeys() || (autofill && !(await PublicKeyCredential.isConditionalMediationAvailable?.()))) {
      throw new AuthError("passkey_unsupported", "This browser cannot use passkeys in this way on this page.");
    }
    for (;;) {
      const options = await getOptions();
      const credential = await askOnce(ceremony, options, autofill, mine.signal);
      if (credential) return { credential: serializeCredential(credential), options };
    }
  };
}

// Resolves to null when autofill has waited so long that it needs a new challenge.
async function askOnce(ceremony, options, autofill, cancelled) {
  const age = stopwatch();
  const round = new AbortController();
  const timer = autofill && setInterval(() => age() > options.timeout && round.abort(), 5_000);
  cancelled.addEventListener("abort", () => round.abort());
  const request = { publicKey: parseOptions(options), signal: round.signal, ...(autofill && { mediation: "conditional" }) };
  try {
    cancelled.throwIfAborted();
    return (await navigator.credentials[ceremony](request)) ?? Promise.reject(passkeyError({}));
  } catch (cause) {
    if (round.signal.aborted && !cancelled.aborted) return null;
    throw passkeyError(cause);
  } finally {
    clearInterval(timer);
  }
}

function passkeyError(cause) {
  const [code, message] = {
    InvalidStateError: ["passkey_exists", "This device already has a passkey for the account."],
    SecurityError: ["passkey_unsupported", `Set PASSKEY_RP_ID to a domain that covers ${location.hostname}.`],
    NotSupportedError: ["passkey_unsupported", "This device cannot make such a passkey."],
  }[cause.name] ?? ["passkey_cancelled", "No passkey was used. It was cancelled, or took too long."];
  return new AuthError(code, message, { cause });
}

// These two convert from and to the server's JSON by hand, since password managers break toJSON() and its kin.
function parseOptions(options) {
  const withId = (each) => ({ ...each, id: toBytes(each.id) });
  const parsed = { ...options, challenge: toBytes(options.challenge) };
  if (options.user) parsed.user = withId(options.user);
  for (const list of ["allowCredentials", "excludeCredentials"]) parsed[list] &&= options[list].map(withId);
  return parsed;
}

function serializeCredential({ rawId, type, response }) {
  const parts = ["clientDataJSON", "attestationObject", "authenticatorData", "signature", "userHandle"];
  const sent = Object.fromEntries(parts.filter((name) => response[name]).map((name) => [name, toText(response[name])]));
  return { rawId: toText(rawId), type, response: { ...sent, transports: response.getTransports?.() } };
}

function toBytes(base64url) {
  return Uint8Array.from(atob(base64url.replaceAll("-", "+").replaceAll("_", "/")), (each) => each.charCodeAt(0));
}

function toText(bytes) {
  return btoa(String.fromCharCode(...new Uint8Array(bytes))).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
}

// ---- What this tab knows

function createState({ tabs, retry }) {
  const changes = createEmitter();
  const state = {
    user: undefined, // until the server has been asked, then an object or null
    session: null, // { id, token, lifetime, age() }
    signOuts: 0, // counted, so that a reply can tell that it was overtaken on its way
    onChange: changes.subscribe,
    adopt,
    updateUser,
    forget,
  };

  function adopt(grant, { age, reason } = {}) {
    const earlier = state.session;
    const sessionId = grant?.session_id;
    state.session = grant && { id: sessionId, token: grant.access_token, lifetime: grant.expires_in * 1000, age };
    if (sessionId !== earlier?.id) tabs.tell({ sessionId, userId: grant?.user.id, reason });
    setUser(grant?.user ?? null, reason);
  }

  function updateUser(user) {
    if (user.id !== state.user?.id) return; // a sign-out came first
    setUser(user);
    tabs.tell({ sessionId: state.session.id, userId: user.id, userIsUpdated: true });
  }

  function setUser(user, reason) {
    if (JSON.stringify(user) === JSON.stringify(state.user)) return;
    state.user = user;
    changes.emit(user, { reason });
  }

  function forget(reason) {
    state.signOuts++;
    retry.cancel();
    state.session = null; // first, because the other tabs know already
    adopt(null, { reason });
  }

  return state;
}

// Asks the server again whenever this tab may have fallen behind.
function keepInStep({ tabs, state, retry, refresher }, signal) {
  tabs.listen(async (news) => {
    if (news.signedOut) return state.forget(news.signedOut);
    // Anything else may be out of date by now, so the server has the last word.
    await refresher.underWay()?.catch(ignore);
    if (news.sessionId === state.session?.id && !news.userIsUpdated) return;
    const isAnswered = await refresher.refreshAfterHearing(news.reason);
    // A page that was still loading has missed the news of the sign-out.
    if (isAnswered && news.sessionId && !state.session) tabs.tell({});
  });

  const { refreshQuietly } = refresher;
  addEventListener("online", () => retry.isPending() && refreshQuietly(), { signal });
  // The Back button can revive a page that slept through a sign-in or a sign-out.
  addEventListener("pageshow", (event) => event.persisted && state.user !== undefined && refreshQuietly(), { signal });
}

// ---- Refreshing

// Runs one refresh at a time, and decides whether its answer still counts.
function createRefresher({ server, tabs, state, retry, signOut }) {
  const refreshes = createEmitter();
  let refreshing = null;
  // Why another tab was signed out. That cleared the cookie, so the server could only tell this tab "missing".
  let heardReason;

  function refresh() {
    if (refreshing) return refreshing;
    const { signOuts: signOutsBefore, session: sessionBefore } = state;
    const isStillWanted = () => state.signOuts === signOutsBefore;
    retry.cancel();
    refreshing = tabs
      .exclusively(async () => {
        const answer = await rotate({ server, tabs, signOut });
        if (isStillWanted()) accept(answer, sessionBefore);
      })
      .then(retry.reset, (error) => {
        if (error.isTemporary && isStillWanted()) retry.schedule(error);
        throw error;
      })
      .finally(() => (refreshing = null));
    return refreshing;
  }

  function accept({ grant, age, reason }, sessionBefore) {
    const { session } = state;
    // A token that came meanwhile is as fresh, and if it is from `reauthenticate` it may be more recent.
    if (session && session !== sessionBefore && session.id === grant?.session_id) return;
    if (reason === "refresh_token_missing") reason = heardReason ?? reason;
    state.adopt(grant, { age, reason });
    if (grant) refreshes.emit({ accessToken: grant.access_token, expiresIn: grant.expires_in });
  }

  async function refreshAfterHearing(reason) {
    heardReason = reason;
    const isAnswered = await refresh().then(() => true, ignore);
    heardReason = undefined;
    return isAnswered;
  }

  async function restore() {
    await refresh().catch(async (error) => {
      // No connection is needed to know that this browser has signed out.
      if (!(await tabs.updateNotes((notes) => notes)).signOut) throw error;
      state.adopt(null, { reason: "signed_out" });
    });
    return state.user;
  }

  return {
    refresh,
    refreshQuietly: () => refresh().catch(ignore),
    refreshAfterHearing,
    restore,
    underWay: () => refreshing,
    onRefresh: refreshes.subscribe,
  };
}

// Spends the refresh cookie, under the lock. Resolves to { grant, age }, or to { grant: null, reason }.
async function rotate({ server, tabs, signOut }) {
  // Stored first. If the reply is lost, any tab can send the same key later and be given the same answer.
  const { key } = await tabs.updateNotes((notes) => ({ key: randomKey(), ...notes }));
  const age = stopwatch();
  const { grant, reason } = await exchangeCookie(server, key);

  // Answered, so the key goes, unless another tab has put its own there since.
  const { signOut: owed } = await tabs.updateNotes((notes) => (notes.key === key ? without(notes, "key") : notes));
  const hasEnded = owed && (await signOut.deliverLate(owed, grant));
  return hasEnded ? { grant: null, reason: "signed_out" } : { grant, age, reason };
}

// Sends the refresh request.
// Only authapp's own 401 means "signed out". Every other failure is thrown, and leaves the key where it is.
async function exchangeCookie(server, key, pauses = [250, 750]) {
  // With keepalive, the new cookie still arrives if the tab is closed meanwhile.
  const reply = await server.send("POST", "/auth/refresh", { headers: { "Idempotency-Key": key }, keepalive: true });
  if (reply.status !== 401 || !SESSION_IS_OVER.test(reply.body?.error)) return { grant: grantIn(reply) };

  const reason = reply.body.reason ?? reply.body.error;
  if (reason !== "replaced" || !pauses.length) return { grant: null, reason };
  // This browser has just signed in again somewhere, and the new cookie is here or on its way.
  await delay(pauses[0]);
  return exchangeCookie(server, key, pauses.slice(1));
}

// Runs `task` after a failure, with pauses that grow until `reset`.
function createRetry(task, signal) {
  let timer = null;
  let failures = 0;

  function schedule({ retryAfter = 0 }) {
    cancel();
    if (signal.aborted) return;
    const backoff = Math.min(2_000 * 2 ** failures++, LONGEST_RETRY_DELAY);
    timer = setTimeout(task, jittered(Math.max(backoff, retryAfter * 1000)));
  }

  function cancel() {
    clearTimeout(timer);
    timer = null;
  }

  signal.addEventListener("abort", cancel);
  return { schedule, cancel, reset: () => void (failures = 0), isPending: () => timer !== null };
}

// ---- Using the access token

function createAccess({ server, state, retry, refresher, trustedOrigins }) {
  async function getAccessToken({ rejected } = {}) {
    const meantFor = rejected ? claimsOf(rejected).sub : state.user?.id;
    const { user, session } = state;

    if (user === undefined) {
      await refresher.restore();
    } else if (session && timeLeft(rejected) <= 0) {
      await refresher.refresh();
    } else if (session && timeLeft(rejected) < Math.min(RENEW_AHEAD, session.lifetime / 4) && !retry.isPending()) {
      // While the old token lasts, an outage need not trouble the caller.
      await refresher.refresh().catch((error) => timeLeft(rejected) > 0 || Promise.reject(error));
    }
    if (meantFor && state.user && state.user.id !== meantFor) {
      throw new AuthError("user_changed", "Someone else has signed in, so the request was not sent for them.");
    }
    return state.session?.token ?? null;
  }

  function timeLeft(rejected) {
    const { session } = state;
    return session && session.token !== rejected ? session.lifetime - session.age() : 0;
  }

  // Calls `attempt` with the token, and once more with a new one if the answer is 401.
  async function withToken(attempt, signal) {
    const token = await abortable(getAccessToken(), signal);
    const reply = await attempt(token);
    if (reply.status !== 401 || !token) return reply;
    const renewed = await abortable(getAccessToken({ rejected: token }), signal);
    return renewed ? attempt(renewed) : reply;
  }

  async function fetchWithToken(input, init) {
    const request = new Request(input, init);
    if (!trustedOrigins.has(new URL(request.url).origin) || request.headers.has("Authorization")) {
      return fetch(request);
    }
    return withToken((token) => {
      const copy = request.clone(); // a body can be sent only once
      if (token) copy.headers.set("Authorization", `Bearer ${token}`);
      return fetch(copy);
    }, request.signal);
  }

  async function call(method, path, body) {
    return bodyOf(await withToken((token) => server.send(method, path, { body, token })));
  }

  return { getAccessToken, withToken, fetch: fetchWithToken, call };
}

// ---- Signing in and out

function createSignIn({ server, tabs, state, signOut }) {
  // Under the lock, or the reply to an earlier refresh could overwrite the new cookie.
  function requestTokens(path, body, token) {
    const signOutsBefore = state.signOuts;
    return tabs.exclusively(async () => {
      const age = stopwatch();
      const reply = await server.send("POST", path, { body: { ...body, transport: "cookie" }, token });
      if (!reply.body?.access_token) return reply;

      // The notes were about the session that this one replaces. Re-authentication replaces none.
      if (!token) await tabs.updateNotes(() => ({}));
      if (state.signOuts !== signOutsBefore) {
        await signOut.logout();
        throw new AuthError("signed_out", "A sign-out came after this sign-in, and ended it.");
      }
      state.adopt(reply.body, { age });
      return reply;
    });
  }

  return { requestTokens };
}

function createSignOut({ server, tabs, state, retry }) {
  async function logout() {
    // Noted until the server has heard, so that neither a reload nor another tab brings the session back.
    const signOut = { sessionId: state.session?.id, at: Date.now() };
    const noted = tabs.updateNotes((notes) => ({ ...notes, signOut }));
    const heard = deliver(signOut, noted);
    tabs.exclusively(() => heard); // its reply clears the cookie, so the next sign-in must wait for it
    inAllTabs("signed_out");
    return heard;
  }

  // Tells the server of a sign-out. Any token of the session will do, so it waits for no refresh in flight.
  async function deliver(signOut, noted) {
    const [error] = await Promise.all([endSession().catch((error) => error), noted]);
    await settle(signOut, error && { ...signOut, hasFailed: true });
    if (error) retry.schedule(error);
    return !error;
  }

  // Delivers a sign-out that a refresh finds still noted. Resolves to whether it ended the session of that refresh.
  async function deliverLate(signOut, grant) {
    const applies = Boolean(grant) && !beganAfter(signOut, grant);
    if (applies) await endSession();
    await settle(signOut);
    return applies;
  }

  async function endSession() {
    const reply = await server.send("DELETE", "/auth/refresh", { keepalive: true });
    if (reply.status !== 204) throw errorIn(reply);
  }

  function settle(signOut, stillOwed) {
    return tabs.updateNotes((notes) => (notes.signOut?.at === signOut.at ? { ...notes, signOut: stillOwed } : notes));
  }

  function inAllTabs(reason) {
    tabs.tell({ signedOut: reason });
    state.forget(reason);
  }

  return { logout, deliverLate, inAllTabs };
}

// Whether the session began after the noted sign-out, as by a sign-in on the hosted pages, and so must be spared.
function beganAfter(signOut, grant) {
  if (grant.session_id === signOut.sessionId) return false;
  // Its tab left before the reply, as one does that goes on to the sign-in page.
  if (signOut.sessionId && !signOut.hasFailed) return true;
  // Two durations, so the device's clock and the server's need not agree. The claims are in whole seconds.
  const { iat, auth_time } = claimsOf(grant.access_token);
  const elapsed = Date.now() - signOut.at;
  return elapsed < 0 || (iat - auth_time + 1) * 1000 <= elapsed;
}

// ---- Links to the hosted pages, and back to the app

function createLinks({ server: { root }, state }) {
  function pageUrl(page, { next = location.href } = {}) {
    // Or a page that still takes this browser for signed in would send it straight back, again and again.
    const prompt = state.user === null && { prompt: "login" };
    return `${root}/account/${page}?${new URLSearchParams({ next: wayBack(next), ...prompt })}`;
  }

  // A path where one will do, since authapp may not know the origin by which a dev server proxies it.
  function wayBack(next) {
    const url = new URL(next, location.href);
    const path = url.pathname + url.search + url.hash;
    return url.origin === root && !path.startsWith("//") ? path : url.href;
  }

  return { pageUrl, leadingBack: (fields) => (fields?.next ? { ...fields, next: wayBack(fields.next) } : fields) };
}

// ---- Calling authapp

function createServer(baseUrl) {
  const { origin, pathname } = new URL(baseUrl, location.href);
  const root = origin + pathname.replace(/\/+$/, "");

  async function send(method, path, { body, token, headers, keepalive } = {}) {
    const request = new Request(root + path, {
      method,
      keepalive,
      credentials: "include",
      body: body && JSON.stringify(body),
      headers: {
        ...headers,
        ...(body && { "Content-Type": "application/json" }),
        ...(token && { Authorization: `Bearer ${token}` }),
      },
    });
    try {
      const response = await fetch(request, { signal: AbortSignal.timeout(REQUEST_TIMEOUT) });
      return { status: response.status, headers: response.headers, body: parseJson(await response.text()) };
    } catch (cause) {
      const hint = origin === location.origin ? "" : `, or does not list ${location.origin} in ALLOWED_ORIGINS`;
      throw new AuthError("network_error", `${root} could not be reached${hint}.`, { cause });
    }
  }

  return { origin, root, send, post: async (path, body) => bodyOf(await send("POST", path, { body })) };
}

async function signedIn(pendingReply) {
  const reply = await pendingReply;
  if (reply.status === 202) return { user: null };
  const { user, recovery_codes } = grantIn(reply);
  return recovery_codes ? { user, recovery_codes } : { user };
}

function bodyOf(reply) {
  if (reply.status === 204) return undefined;
  if (reply.status >= 300 || !reply.body) throw errorIn(reply);
  return reply.body;
}

function grantIn(reply) {
  if (!reply.body?.access_token) throw errorIn(reply);
  return reply.body;
}

function errorIn({ status, headers, body }) {
  const retryAfter = Number(headers.get("Retry-After")) || undefined;
  if (typeof body?.error !== "string") {
    const message = `The answer (${status}) is not authapp's. A proxy gave it, or baseUrl is wrong.`;
    return new AuthError("unexpected_reply", message, { status, retryAfter });
  }
  const { error, message, fields, ...details } = body;
  return new AuthError(error, message, { status, fields, details, retryAfter });
}

// Reads a token's claims unverified, which will do for a token that came straight from authapp.
function claimsOf(token) {
  return JSON.parse(atob(token.split(".")[1].replaceAll("-", "+").replaceAll("_", "/")));
}

// ---- What tabs share

function createTabs(name, signal) {
  const channel = globalThis.BroadcastChannel && new BroadcastChannel(name);
  signal.addEventListener("abort", () => channel?.close());
  return {
    exclusively: createLock(name),
    updateNotes: createNotes(name),
    tell: (news) => signal.aborted || channel?.postMessage(news),
    listen: (listener) => channel?.addEventListener("message", ({ data }) => listener(data), { signal }),
  };
}

// Returns a function that runs tasks one at a time: across tabs with Web Locks, and within this tab without.
function createLock(name) {
  let queue = Promise.resolve();
  return (task) => {
    const result = queue.then(async () => {
      const release = await acquire(name).catch(() => ignore);
      return task().finally(release);
    });
    queue = result.catch(ignore);
    return result;
  };
}

// Resolves to a function that releases the lock. It waits for as long as the lock keeps changing hands,
// and takes it from a tab that is frozen or stuck.
async function acquire(name) {
  const request = (options) =>
    new Promise((granted, failed) => {
      navigator.locks.request(name, options, () => new Promise((release) => granted(release))).catch(failed);
    });
  const holder = async () => {
    const state = await navigator.locks?.query().catch(ignore);
    return state?.held.find((lock) => lock.name === name)?.clientId;
  };

  const waiting = new AbortController();
  const turn = request({ signal: waiting.signal });
  turn.catch(ignore); // it may fail before it is awaited
  let earlierHolder;
  do {
    earlierHolder = await holder();
    const release = await Promise.race([turn, delay(jittered(LOCK_PATIENCE))]);
    if (release) return release;
  } while ((await holder()) !== earlierHolder);
  waiting.abort();
  return turn.catch(() => request({ steal: true }));
}

// Returns a function that changes the notes, { key?, signOut? }, and resolves to the result.
// IndexedDB rather than localStorage, whose writes can reach another tab after the lock has.
function createNotes(name) {
  let notes = {};
  let unsaved = {};
  return async (change) => {
    try {
      notes = await updateRecord(name, (stored) => change({ ...unsaved, ...stored }));
      unsaved = {};
    } catch {
      notes = unsaved = change(notes);
    }
    return notes;
  };
}

function updateRecord(name, change) {
  return new Promise((resolve, reject) => {
    let isLate = false;
    setTimeout(() => {
      isLate = true;
      reject(new Error("IndexedDB did not answer."));
    }, STORAGE_PATIENCE);

    const opening = indexedDB.open("authapp");
    opening.onerror = reject;
    opening.onupgradeneeded = () => opening.result.createObjectStore("notes");
    opening.onsuccess = () => {
      const transaction = opening.result.transaction("notes", "readwrite", { durability: "strict" });
      const store = transaction.objectStore("notes");
      transaction.onabort = reject;
      store.get(name).onsuccess = ({ target }) => {
        if (isLate) return;
        const record = change(target.result);
        store.put(record, name);
        transaction.oncomplete = () => resolve(record);
      };
      opening.result.close(); // once the transaction is over
    };
  });
}

// ---- Small tools

// Milliseconds since the call. One clock can be set back, and the other stops while the device sleeps.
function stopwatch() {
  const [wall, steady] = [Date.now(), performance.now()];
  return () => Math.max(Date.now() - wall, performance.now() - steady);
}

function createEmitter() {
  const listeners = new Set();
  return {
    subscribe(listener) {
      listeners.add(listener);
      return () => void listeners.delete(listener);
    },
    // Each in a microtask of its own, so that one that throws disturbs neither the others nor the client.
    emit(...values) {
      for (const listener of listeners) queueMicrotask(() => listeners.has(listener) && listener(...values));
    },
  };
}

function abortable(promise, signal) {
  return new Promise((resolve, reject) => {
    promise.then(resolve, reject);
    if (signal?.aborted) reject(signal.reason);
    signal?.addEventListener("abort", () => reject(signal.reason));
  });
}

function checkOrigin(text) {
  if (!/^https?:\/\/[^/?#*@]+\/?$/i.test(text)) {
    throw new TypeError(`apiOrigins takes origins such as "https://api.example.com", and "${text}" is not one.`);
  }
  return new URL(text).origin;
}

// Not crypto.randomUUID, which pages on plain http lack.
function randomKey() {
  return Array.from(crypto.getRandomValues(new Uint8Array(16)), (byte) => byte.toString(16).padStart(2, "0")).join("");
}

function parseJson(text) {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

function without(object, name) {
  const { [name]: _, ...rest } = object;
  return rest;
}

// Varies a pause, so that tabs which began to wait together do not act together.
function jittered(milliseconds) {
  return milliseconds * (1 + Math.random() / 4);
}

function delay(milliseconds) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}

function ignore() {}
