// Logs a user in with votp: publish a request, poll its result, check the code.
//
//   npm install
//   node backend.mjs ada

import { randomUUID } from "node:crypto";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { connect } from "amqplib";
import { Redis } from "ioredis";

/**
 * @typedef {Record<string, unknown> & { requestID: string, sessionStatus: string, attemptsLeft?: number,
 *   delivery?: { to: string }, error?: { code: string, message: string } }} Result
 */

const {
  AMQP_URL = "amqp://guest:guest@127.0.0.1:5672/%2f",
  REDIS_URL = "redis://127.0.0.1:6379",
  NAMESPACE = "votp",
} = process.env;
const PATIENCE_MS = 10_000;

const [user] = process.argv.slice(2);
if (!user) throw new Error("usage: node backend.mjs USER");

const connection = await connect(AMQP_URL);
const channel = await connection.createConfirmChannel();
// Its ready check uses INFO, which a backend's Redis user is not allowed.
const results = new Redis(REDIS_URL, { enableReadyCheck: false });

/** @type {(fields: Record<string, string>) => Promise<Result>} */
async function call(fields) {
  const requestID = randomUUID();
  const body = Buffer.from(JSON.stringify({ requestID, ...fields }));
  const timestamp = Math.floor(Date.now() / 1000);
  channel.publish(`${NAMESPACE}.requests`, "", body, { persistent: true, timestamp });
  await channel.waitForConfirms();
  for (const deadline = Date.now() + PATIENCE_MS; Date.now() < deadline; await sleep(20)) {
    const stored = await results.get(`${NAMESPACE}:result:${requestID}`);
    if (stored === null) continue;
    /** @type {Result} */
    const result = JSON.parse(stored);
    // Trust a result only if it answers this very request.
    if (["type", "userID", "sessionID"].some((name) => result[name] !== fields[name])) {
      throw new Error(`not our result: ${result.error?.message}`);
    }
    return result;
  }
  throw new Error("votp did not answer");
}

/** @type {(userID: string) => Promise<boolean>} */
async function logIn(userID) {
  // In a web application this is the browser's session, which the code is then bound to.
  const who = { userID, sessionID: randomUUID() };
  const login = await call({ type: "login", passKey: "votp", ...who });
  if (login.sessionStatus !== "pending") {
    console.log(login.error?.message ?? login.sessionStatus);
    return false;
  }
  console.log(`A code is on its way to ${login.delivery?.to}. Type it:`);
  for await (const otp of createInterface({ input: process.stdin })) {
    const check = await call({ type: "validate", loginRequestID: login.requestID, otp, ...who });
    if (check.sessionStatus === "accepted") return true;
    console.log(check.error?.message);
    if (check.error?.code !== "invalid_request" && !check.attemptsLeft) break;
  }
  return false;
}

try {
  const accepted = await logIn(user);
  console.log(accepted ? "Logged in." : "Not logged in.");
  process.exitCode = accepted ? 0 : 1;
} finally {
  process.stdin.destroy();
  results.disconnect();
  await connection.close();
}
