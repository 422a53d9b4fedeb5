export { given, type Then, type WhenOptions } from "./given.js";
export { type TestApp, type TestAppOptions, type TestClock, testApp } from "./test-app.js";
