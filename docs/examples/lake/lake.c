/* A solvent in a lake, after a spill on 2 March 2026. It decays, and the river flushes it out. */
#include <math.h>
#include <stdio.h>
#include <time.h>

int main(void) {
    double spill, decay, flushing;
    FILE *input = fopen("lake.in", "r");
    if (!input || fscanf(input, "%lf %lf %lf", &spill, &decay, &flushing) != 3) {
        fputs("lake.in must hold three numbers\n", stderr);
        return 1;
    }
    puts("date,solvent");
    for (int week = 0; week <= 20; week++) {
        struct tm day = {.tm_year = 126, .tm_mon = 2, .tm_mday = 2 + 7 * week, .tm_hour = 12};
        char date[11];
        mktime(&day);
        strftime(date, sizeof date, "%Y-%m-%d", &day);
        printf("%s,%.9g\n", date, spill * exp(-(decay + flushing) * 7 * week));
    }
    return 0;
}
