// A heater and a temperature sensor, for pcac's serial plant.
//
// Ten times a second it sends      temperature:23.4 heater:40.0
// and at any time it takes         heater:55.5 beat:17

const int HEATER_PIN = 9, SENSOR_PIN = A0;
const unsigned long WATCHDOG_MS = 5000;  // without a line for so long, the heater goes off

float heater = 0;  // percent
char line[64];
byte length = 0;
unsigned long heard = 0, sent = 0;

void setup() { Serial.begin(115200); }

void loop() {
  while (Serial.available()) {
    char next = Serial.read();
    if (next != '\n') {
      if (length < sizeof line - 1) line[length++] = next;
      continue;
    }
    line[length] = 0;
    length = 0;
    const char *found = strstr(line, "heater:");
    if (found) {
      heater = constrain(atof(found + strlen("heater:")), 0, 100);
      heard = millis();
    }
  }
  if (millis() - heard > WATCHDOG_MS) heater = 0;
  analogWrite(HEATER_PIN, int(2.55 * heater + 0.5));

  if (millis() - sent >= 100) {
    sent = millis();
    Serial.print("temperature:");
    Serial.print(analogRead(SENSOR_PIN) * 500.0 / 1024 - 50);  // a TMP36 at 5 V
    Serial.print(" heater:");
    Serial.println(heater);
  }
}
