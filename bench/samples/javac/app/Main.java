public class Main {
    public static void main(String[] arguments) {
        System.out.println(Words.count(Words.GREETING));
    }
}
