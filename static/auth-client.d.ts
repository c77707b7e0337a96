// Members in snake_case are the HTTP API's own, passed through unchanged.

export function createAuthClient(options?: AuthClientOptions): AuthClient;

export interface AuthClientOptions {
  /** authapp's `PUBLIC_URL`. By default, the root of this page's origin. */
  baseUrl?: string | URL;
  /** Origins besides authapp's to which `fetch` sends the access token, such as `"https://api.example.com"`. */
  apiOrigins?: readonly string[];
}

export interface AuthClient {
  /** `undefined` until it is known, and `null` when signed out. The same object until something in it changes. */
  readonly user: User | null | undefined;
  readonly sessionId: string | null;
  /** Calls `listener` whenever `user` changes, whichever tab caused it. Returns a function that unsubscribes. */
  onChange(listener: (user: User | null, change: { reason?: SignOutReason }) => void): () => void;
  /** Calls `listener` after each refresh by this tab. Returns a function that unsubscribes. */
  onRefresh(listener: (refresh: { accessToken: string; expiresIn: number }) => void): () => void;

  /** Asks the server who is signed in. If it cannot, this rejects, and the client keeps trying by itself. */
  restore(): Promise<User | null>;
  /** `fetch` with the access token. Also rejects, with an `AuthError`, if it needs a refresh and cannot get one. */
  fetch(input: RequestInfo | URL, init?: RequestInit): Promise<Response>;
  /** A token that is good now, or `null` when signed out. After a 401, pass the token that was `rejected`. */
  getAccessToken(options?: { rejected?: string }): Promise<string | null>;

  /** `user` is `null` if the email address must be confirmed first. Other fields go to the app's own checks. */
  register(fields: Credentials & { [field: string]: unknown; name?: string; username?: string }): Promise<{ user: User | null }>;
  /** Rejects with `mfa_required` if a code is needed; `details` then has what `loginWithCode` takes. */
  login(fields: Credentials): Promise<{ user: User }>;
  /** `recovery_codes` come once, with the code that completes an enrollment. */
  loginWithCode(fields: { mfa_token: string; code: string }): Promise<{ user: User; recovery_codes?: string[] }>;
  /** The answer to `reauthentication_required`. It holds in this tab at once, and in others from their next refresh. */
  reauthenticate(fields: { password: string; code?: string }): Promise<{ user: User }>;
  /** With `mfa_token`, it is the second step. With `autofill`, it waits until one is picked in the email field. */
  loginWithPasskey(options?: PasskeyLogin): Promise<{ user: User }>;
  reauthenticateWithPasskey(options?: { signal?: AbortSignal }): Promise<{ user: User }>;
  /** The hosted sign-in page, which leads back to `next`: by default, this page. */
  loginUrl(options?: { next?: string | URL }): string;
  registerUrl(options?: { next?: string | URL }): string;
  /** Signs in with the provider of that name, such as "google", and leads back to `next`. */
  providerUrl(name: string, options?: { next?: string | URL }): string;
  /** The hosted devices page. */
  readonly accountUrl: string;

  /** Signs every tab out at once, and never rejects. `false` means that the server is yet to be told. */
  logout(): Promise<boolean>;
  /** Signs out every device, or with `keep_current` all the others. */
  logoutAll(options?: { keep_current?: boolean }): Promise<void>;

  sessions: {
    list(): Promise<Session[]>;
    /** A blank name restores the automatic one. */
    rename(id: string, name: string | null): Promise<Session>;
    revoke(id: string): Promise<void>;
  };
  password: {
    change(fields: { current_password: string; new_password: string }): Promise<void>;
    status(): Promise<{ is_set: boolean }>;
    /** For an account that has none. */
    add(fields: { new_password: string }): Promise<void>;
    /** Rejects with `last_way_in` unless the account has another way to sign in. */
    remove(): Promise<void>;
    /** With `USERNAMES`, `email` may be a username. */
    forgot(fields: { email: string } & WayBack): Promise<{ message: string }>;
    reset(fields: { token: string; new_password: string }): Promise<void>;
  };
  email: {
    verify(fields: { token: string }): Promise<void>;
    resend(fields?: WayBack): Promise<{ message: string }>;
    change(fields: { email: string } & WayBack): Promise<{ message: string }>;
    confirm(fields: { token: string }): Promise<void>;
  };
  passkeys: {
    /** If false, show no passkey button. */
    isSupported(): boolean;
    list(): Promise<Passkey[]>;
    /** `recovery_codes` come once, if the account had no second factor. Show them. */
    add(name?: string | { name?: string; signal?: AbortSignal }): Promise<Passkey & { recovery_codes?: string[] }>;
    rename(id: string, name: string): Promise<Passkey>;
    remove(id: string): Promise<void>;
  };
  totp: {
    status(): Promise<{ enabled: boolean; recovery_codes_left: number }>;
    begin(): Promise<Enrollment>;
    confirm(fields: { code: string }): Promise<{ recovery_codes: string[] }>;
    replaceRecoveryCodes(): Promise<{ recovery_codes: string[] }>;
    remove(): Promise<void>;
  };
  profile(): Promise<User>;
  /** Resolves to the changed user, which also reaches `onChange` in every tab. A `username` needs a recent sign-in. */
  updateProfile(fields: { name?: string | null; username?: string | null }): Promise<User>;
  deleteAccount(): Promise<void>;

  /** Stops retrying, and listening to other tabs. It signs nobody out. */
  close(): void;
}

export class AuthError extends Error {
  constructor(
    code: ErrorCode,
    message: string,
    options?: Partial<Pick<AuthError, "status" | "fields" | "details" | "retryAfter">> & { cause?: unknown },
  );
  readonly code: ErrorCode;
  /** 0 if there was no answer. */
  readonly status: number;
  /** A message for each input that was at fault. */
  readonly fields: Record<string, string>;
  readonly details: { mfa_token?: string; second_steps?: string[]; enrollment?: Enrollment };
  /** In seconds. */
  readonly retryAfter: number | undefined;
  /** No connection, a limit or an outage: nobody was signed out, and it may work later. */
  readonly isTemporary: boolean;
}

export interface WayBack {
  /** Where a link that this call mails leads afterwards. */
  next?: string | URL;
}

export interface Credentials extends WayBack {
  /** To sign in with `USERNAMES`, it may be a username. */
  email: string;
  password: string;
  device_name?: string;
  /** If false, a short session that ends with the browser. */
  remember?: boolean;
}

export interface User {
  id: string;
  email: string;
  name: string | null;
  roles: string[];
  is_active: boolean;
  email_verified: boolean;
  created_at: string;
  /** Data that your app's server keeps on the user. It is also in the access token. */
  claims: Record<string, unknown>;
  /** The id that another system knows the user by. */
  external_id: string | null;
  /** What the user can sign in with besides the email address. */
  username: string | null;
}

export interface Session {
  id: string;
  current: boolean;
  device_name: string;
  ip: string | null;
  location: string | null;
  /** How the session began, such as `["pwd", "otp"]` or `["passkey"]`. */
  amr: string[];
  created_at: string;
  last_used_at: string;
  expires_at: string;
  /** Whether it is tied to a key that cannot leave its device. */
  bound: boolean;
}

export interface PasskeyLogin {
  mfa_token?: string;
  /** Needs a field with `autocomplete="username webauthn"`. Any later passkey call ends it, with `passkey_cancelled`. */
  autofill?: boolean;
  signal?: AbortSignal;
  device_name?: string;
  remember?: boolean;
}

export interface Passkey {
  id: string;
  name: string;
  /** The domain that it was made for. */
  rp_id: string;
  synced: boolean;
  created_at: string;
  last_used_at: string | null;
}

export interface Enrollment {
  secret: string;
  otpauth_url: string;
}

export type SignOutReason =
  // Why the session was ended.
  | "signed_out" | "signed_out_remotely" | "signed_out_everywhere" | "replaced" | "too_many_sessions"
  | "token_reused" | "password_changed" | "password_reset" | "revoked_by_admin" | "user_disabled" | "user_deleted"
  // Or else what the refresh was refused with.
  | "refresh_token_missing" | "refresh_token_invalid" | "refresh_token_reused" | "session_expired";

export type ErrorCode =
  // From the client.
  | "network_error" | "unexpected_reply" | "user_changed" | "signed_out" | "passkey_cancelled" | "passkey_unsupported"
  // From the server.
  | "invalid_request" | "weak_password" | "link_invalid" | "invalid_credentials" | "invalid_code"
  | "mfa_token_invalid" | "access_token_missing" | "access_token_invalid" | "access_token_expired"
  | "refresh_token_missing" | "refresh_token_invalid" | "refresh_token_reused" | "session_expired"
  | "session_revoked" | "origin_not_allowed" | "forbidden" | "mfa_required" | "reauthentication_required"
  | "email_not_verified" | "registration_closed" | "not_found" | "method_not_allowed" | "email_taken"
  | "sign_in_required"
  | "challenge_invalid" | "passkey_invalid" | "passkey_unknown" | "passkey_exists" | "too_many_passkeys"
  | "last_way_in" | "password_already_set"
  | "session_proof_missing" | "session_proof_delayed" | "signature_required"
  | "username_taken" | "external_id_taken" | "user_in_use"
  | "last_admin" | "mfa_not_set_up" | "request_too_large" | "unsupported_media_type" | "rate_limited"
  | "internal_error" | "unavailable";
